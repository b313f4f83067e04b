"""The papers' data sets: from the folder in LAL_JAX_DATA, or else downloaded once and cached.

docs/examples.md credits each set and lists the files that the folder holds.
"""

import codecs
import gzip
import http.client
import io
import os
import tarfile
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases"
GITHUB = "https://raw.githubusercontent.com"
MNIST = "https://storage.googleapis.com/cvdf-datasets/mnist"


class Source(NamedTuple):
    url: str
    parse: Callable[[bytes], pd.DataFrame]
    rows: int
    columns: str
    text_columns: tuple[str, ...] = ()
    has_gaps: bool = False
    mirrors: tuple[str, ...] = ()


def _parse_housing(raw):
    if not raw.startswith(b"\x1f\x8b"):  # the mirror holds the file that is in the archive
        return pd.read_csv(io.BytesIO(raw), header=None)
    with tarfile.open(fileobj=io.BytesIO(raw)) as archive:
        return pd.read_csv(archive.extractfile("CaliforniaHousing/cal_housing.data"), header=None)


def _parse_earthquakes(raw):
    times = pd.to_datetime(pd.read_csv(io.BytesIO(raw))["time"], format="ISO8601")
    return times.groupby([times.dt.year.rename("year"), times.dt.month.rename("month")]).size().reset_index()


SOURCES = {
    "california_housing": Source(
        "https://ndownloader.figshare.com/files/5976036",
        _parse_housing,
        20_640,
        "longitude latitude housing_median_age total_rooms total_bedrooms population households "
        "median_income median_house_value",
        mirrors=(
            f"{GITHUB}/lapets/course-data-science/de59926b097817c130050161bee9d276c850f0ef/cal_housing.data",
        ),
    ),
    "penguins": Source(
        f"{GITHUB}/allisonhorst/palmerpenguins/main/inst/extdata/penguins.csv",
        lambda raw: pd.read_csv(io.BytesIO(raw)),
        344,
        "species island bill_length_mm bill_depth_mm flipper_length_mm body_mass_g sex year",
        text_columns=("species", "island", "sex"),
        has_gaps=True,
    ),
    "airfoil": Source(
        f"{UCI}/00291/airfoil_self_noise.dat",
        lambda raw: pd.read_csv(io.BytesIO(raw), sep=r"\s+", header=None),
        1503,
        "frequency_hz angle_of_attack_deg chord_length_m free_stream_velocity_m_s "
        "displacement_thickness_m sound_pressure_level_db",
    ),
    "earthquakes_monthly": Source(
        "https://earthquake.usgs.gov/fdsnws/event/1/query.csv?starttime=2012-01-01&endtime=2022-01-01&minmagnitude=5",
        _parse_earthquakes,
        120,
        "year month count",
    ),
    "stock_prices": Source(
        f"{GITHUB}/genyang/datasets/9cf25ea6e5b376a5a2a98092cb6ab8b03f05adcf/stock.arff",
        lambda raw: pd.read_csv(io.BytesIO(raw.lower().split(b"@data")[-1]), header=None, comment="%"),
        950,
        " ".join(f"company{i}" for i in range(1, 11)),
    ),
    "breast_cancer_wisconsin": Source(
        f"{UCI}/breast-cancer-wisconsin/breast-cancer-wisconsin.data",
        lambda raw: pd.read_csv(io.BytesIO(raw), header=None, na_values="?").iloc[:, 1:],
        699,
        "clump_thickness cell_size_uniformity cell_shape_uniformity marginal_adhesion "
        "single_epithelial_cell_size bare_nuclei bland_chromatin normal_nucleoli mitoses class",
        has_gaps=True,
    ),
}


def load(name):
    """One of the tables in SOURCES, checked against its known columns and length."""
    source = SOURCES[name]

    def to_csv(raw):
        table = source.parse(raw).set_axis(source.columns.split(), axis=1)
        return _checked(table, source).to_csv(index=False).encode()

    path = _locate(f"{name}.csv", [source.url, *source.mirrors], to_csv)
    try:
        return _checked(_read_table(path.read_bytes()), source)
    except ValueError as error:
        raise SystemExit(f"{path} is not the {name} table: {error}") from None


def load_mnist(part):
    """Images as rows of 784 values in [0, 1], and their labels. `part` is "train" or "t10k"."""

    def read(kind, header):
        name = f"{part}-{kind}-ubyte.gz"
        path = _locate(f"mnist/{name}", [f"{MNIST}/{name}"], lambda raw: gzip.decompress(raw) and raw)
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)

    return read("images-idx3", 16).reshape(-1, 784) / np.float32(255), read("labels-idx1", 8).astype(np.int32)


def _locate(name, urls, convert):
    if folder := os.environ.get("LAL_JAX_DATA"):
        path = Path(folder).expanduser() / name
        if not path.is_file():
            raise SystemExit(f"{path} is missing. Add it, or unset LAL_JAX_DATA to download it.")
        return path
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lal_jax" / name
    if not path.is_file():
        content = _download(name, urls, convert)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".part")  # an interrupted write must not look like a cached file
        partial.write_bytes(content)
        partial.replace(path)
    return path


def _download(name, urls, convert):
    failures = []
    for url in urls:
        try:
            with urllib.request.urlopen(url, timeout=120) as response:
                return convert(response.read())
        except (
            OSError,
            http.client.HTTPException,
            tarfile.TarError,
            ValueError,
            KeyError,
            EOFError,
        ) as error:
            failures.append(f"Could not download {url} ({error}).\n")
    raise SystemExit(
        f"{''.join(failures)}If you are offline, set LAL_JAX_DATA to a folder that holds {name}."
    )


def _read_table(raw):
    text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    separator = max(",;\t", key=text.partition("\n")[0].count)
    table = pd.read_csv(io.StringIO(text), sep=separator, skipinitialspace=True, index_col=False)
    return table.dropna(how="all").reset_index(drop=True).rename(columns=lambda name: name.strip().lower())


def _checked(table, source):
    columns = source.columns.split()
    if missing := [name for name in columns if name not in table]:
        raise ValueError(f"its first line must name the columns, and lacks {', '.join(missing)}.")
    if len(table) != source.rows:
        raise ValueError(f"it has {len(table)} rows, not {source.rows}.")
    table = table[columns].copy()
    for name in columns:
        if name in source.text_columns:
            table[name] = table[name].astype("string").str.strip().str.lower()
            continue
        numbers = pd.to_numeric(table[name], errors="coerce")
        if (bad := numbers.isna() & (table[name].notna() | (not source.has_gaps))).any():
            raise ValueError(
                f"{name} in row {bad.argmax() + 1} is {table[name][bad].iloc[0]!r}, not a plain number."
            )
        table[name] = numbers
    return table
