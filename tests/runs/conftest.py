import contextlib

import pytest

from tests.runs import pools


@pytest.fixture(scope="module")
def executors():
    """By name. Each is started when it is first asked for."""
    with contextlib.ExitStack() as scope:
        started = {None: None}

        def executor(name):
            if name not in started:
                started[name] = scope.enter_context(getattr(pools, name)())
            return started[name]

        yield executor
