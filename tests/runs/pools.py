"""Executors on this machine. Their workers import the trials, so those lie in light modules."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor


def threads():
    return ThreadPoolExecutor(3)


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@contextlib.contextmanager
def dask():
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        yield client.get_executor()
