"""Checkpoints at URLs. The S3 server is the test's own, on loopback."""

import itertools
import sys
import uuid
from pathlib import Path

import jax
import numpy as np
import pytest

import lal_jax as lal
from tests import needs
from tests.parallel.test_checkpoints import X, swept, written  # noqa: F401

fsspec = needs.optional("fsspec")
UPath = needs.optional("upath").UPath


@pytest.fixture
def s3(monkeypatch):
    from moto.server import ThreadedMotoServer

    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "testing")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    options = {
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "key": "testing",
        "secret": "testing",
    }
    monkeypatch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
    fsspec.filesystem("s3", **options).makedirs("runs", exist_ok=True)  # moto's servers share their buckets
    yield options
    server.stop()


def assert_resumes(folder, files, path, written):  # noqa: F811
    expected = swept(None)
    assert swept(folder) == expected
    files.invalidate_cache()
    pieces = sorted(files.glob(f"{path}/*.npz"))
    assert len(pieces) == 6
    files.rm(pieces[0])
    files.pipe_file(pieces[3], files.cat_file(pieces[3])[:300])
    written.clear()
    assert swept(folder) == expected
    assert sorted(written) == [piece.rpartition("/")[2] for piece in pieces[::3]]
    with pytest.raises(ValueError, match=r"differs in shared"):
        swept(folder, x=X + 1)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["memory://{name}/run", "file://{folder}/new/run"])
def test_a_url_resumes_and_a_torn_piece_is_recomputed(kind, tmp_path, written):  # noqa: F811
    url = kind.format(name=uuid.uuid4().hex, folder=tmp_path)
    assert_resumes(url, *fsspec.url_to_fs(url), written)


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize("as_text", [False, True])
def test_on_an_s3_server(as_text, s3, monkeypatch, written):  # noqa: F811
    url = f"s3://runs/{uuid.uuid4().hex}"
    if as_text:
        monkeypatch.setitem(fsspec.config.conf, "s3", s3)
    assert_resumes(url if as_text else UPath(url, **s3), *fsspec.url_to_fs(url, **s3), written)


@pytest.mark.slow
def test_a_bucket_that_is_missing_is_not_made(s3):
    with pytest.raises(OSError, match="could not be written"):
        swept(UPath("s3://misspelt/run", **s3))
    assert not fsspec.filesystem("s3", **s3).exists("misspelt")


def test_a_manifest_that_was_torn_before_any_piece_is_written_again():
    folder = UPath(f"memory://{uuid.uuid4().hex}")
    (folder / "lal_jax.json").write_text('{\n "format": 1,\n "inp')
    assert swept(folder) == swept(None)


def test_a_read_that_fails_is_not_taken_for_a_torn_piece(monkeypatch):
    url, kind = f"memory://{uuid.uuid4().hex}", fsspec.get_filesystem_class("memory")
    swept(url)

    def cat_file(self, path, read=kind.cat_file):
        if path.endswith(".npz"):
            raise ConnectionError("The store is down.")
        return read(self, path)

    monkeypatch.setattr(kind, "cat_file", cat_file)
    with pytest.raises(ConnectionError):
        swept(url)


def test_a_url_never_becomes_a_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="lost a slash"):
        swept(Path("memory://bucket") / "run")
    monkeypatch.setitem(sys.modules, "fsspec", None)
    with pytest.raises(ImportError, match="`remote` extra"):
        swept("memory://bucket/run")
    assert list(tmp_path.iterdir()) == []


def test_static_objects_count_by_what_they_do_and_not_by_how_they_print(tmp_path):
    numbers = itertools.count()

    class Scale:
        def __init__(self, factor):
            self.factor, self.number = factor, next(numbers)

        def __repr__(self):
            return f"Scale #{self.number}"

    def scaled(*factors):
        points = lal.grid(scale=list(map(Scale, factors)), x=np.float32([1]))
        return lal.sweep(
            lambda p: jax.numpy.exp2(p["scale"].factor * p["x"]), points, checkpoint=tmp_path
        ).tolist()

    assert scaled(1, 2) == scaled(1, 2) == [2, 4]
    with pytest.raises(ValueError, match="differs in the function"):
        scaled(1, 3)
