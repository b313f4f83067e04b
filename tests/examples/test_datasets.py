"""The examples' loader, on made-up files in each public source's format."""

import gzip
import io
import tarfile

import numpy as np
import pandas as pd
import pytest

import _datasets

MONTHS = [(year, month) for year in range(2012, 2022) for month in range(1, 13)]


def housing_archive():
    content, packed = b"1,2,3,4,5,6,7,8,9\n" * 20_640, io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        member = tarfile.TarInfo("CaliforniaHousing/cal_housing.data")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


DOWNLOADS = {
    "california_housing": (housing_archive(), 9),
    "penguins": (b"a,b,c,d,e,f,g,h\n" + b"Adelie,Dream,1,2,3,NA,NA,2007\n" * 344, 2007),
    "airfoil": (b"1\t2\t3\t4\t5\t6\r\n" * 1503, 6),
    "earthquakes_monthly": (
        b"time,mag\n" + "".join(f"{y}-{m:02}-03T01:02:03.400Z,5\n" * 2 for y, m in MONTHS).encode(),
        2,
    ),
    "stock_prices": (b"% note\n@relation s\n@DATA\n" + b"1,2,3,4,5,6,7,8,9,10\n" * 950, 10),
    "breast_cancer_wisconsin": (b"77,1,2,3,4,5,?,7,8,9,4\n" * 699, 4),
}


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("LAL_JAX_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def serve(monkeypatch, name, path, *mirrors):
    source = _datasets.SOURCES[name]._replace(url=path.as_uri(), mirrors=tuple(x.as_uri() for x in mirrors))
    monkeypatch.setitem(_datasets.SOURCES, name, source)


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_is_parsed_and_cached(name, monkeypatch, tmp_path):
    (content, last_value), remote = DOWNLOADS[name], tmp_path / "remote"
    remote.write_bytes(content)
    serve(monkeypatch, name, remote)
    table = _datasets.load(name)
    assert table.iloc[-1, -1] == last_value
    remote.unlink()
    pd.testing.assert_frame_equal(_datasets.load(name), table)


@pytest.mark.parametrize("first", [None, b"", b"<html>Service unavailable</html>"])
def test_housing_falls_back_on_its_mirror(first, monkeypatch, tmp_path):
    if first is not None:
        (tmp_path / "first").write_bytes(first)
    (tmp_path / "second").write_bytes(b"1,2,3,4,5,6,7,8,9\n" * 20_640)
    serve(monkeypatch, "california_housing", tmp_path / "first", tmp_path / "second")
    assert _datasets.load("california_housing").shape == (20_640, 9)


def test_mnist(monkeypatch, tmp_path):
    (tmp_path / "t10k-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16) + b"\xff" * 784))
    (tmp_path / "t10k-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + b"\x07"))
    monkeypatch.setattr(_datasets, "MNIST", tmp_path.as_uri())
    images, labels = _datasets.load_mnist("t10k")
    assert np.array_equal(images, np.ones((1, 784))) and labels.tolist() == [7]


def test_a_failed_download_says_what_to_do(monkeypatch, tmp_path):
    serve(monkeypatch, "airfoil", tmp_path / "absent")
    with pytest.raises(SystemExit, match="offline, set LAL_JAX_DATA"):
        _datasets.load("airfoil")


@pytest.mark.parametrize(("encoding", "separator"), [("utf-8-sig", ";"), ("utf-16", "\t")])
def test_tables_saved_by_a_spreadsheet(encoding, separator, monkeypatch, tmp_path):
    monkeypatch.setenv("LAL_JAX_DATA", str(tmp_path))
    path = tmp_path / "earthquakes_monthly.csv"
    text = "Year,Month,Count\r\n" + "".join(f"{y},{m},7\r\n" for y, m in MONTHS) + ",,\r\n"
    path.write_bytes(text.replace(",", separator).encode(encoding))
    assert _datasets.load("earthquakes_monthly")["count"].sum() == 840
    path.write_text(text.replace("2012,2,7", "2012,2,many"))
    with pytest.raises(SystemExit, match="count in row 2 is 'many'"):
        _datasets.load("earthquakes_monthly")
