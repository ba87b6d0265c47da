"""Public data sets: the paper's, some for prediction, and one that needs no download.

Files are downloaded once, into the user's cache, and checked against their SHA-256. To work
offline, put them in a folder and name it in the environment variable `DWJAX_DATA_DIR`.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

import numpy as np

from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.geo.coordinates import KM_PER_DEGREE, SECONDS_PER_DAY
from dwjax.data.geo.frame import DEGREES, Axis, Frame
from dwjax.data.grid import Grid
from dwjax.data.points import Points, value_labels
from dwjax.io.read import read

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

__all__ = [
    "HeldOut",
    "france",
    "heaton",
    "jason3",
    "jura",
    "landsat",
    "par",
    "par_land",
    "rongelap",
    "sst",
    "topography",
]

_DSWL = "arthurBarthe/debiased-spatial-whittle"
_HEATON = "finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data"
# The name of each file, its folder on GitHub at a fixed commit, and its SHA-256.
_SOURCES = {
    "sst_raw.txt": (
        f"{_DSWL}/91510835b8fd99b2d3e6aad7be2ed704fd43f3b9/docs/sea surface temperature",
        "56613004ae7b75e44d452432239fcfde54069f8df0efc387ee1c8111e6fd8f34",
    ),
    "pardata.RData": (
        "joeguinness/aldodevel/07c866508682f44c0a85822ae0fd0526375e0dac/datasets",
        "f2044d94d6edd9a9067abac92e30f1f64c0d0ea7aee40b04b4d3e5f0f444567d",
    ),
    "france.jpg": (
        f"{_DSWL}/f33fa1c870977f2f38bd2eeda2f59531deec64fa/src/debiased_spatial_whittle",
        "6eb7578cc7a306d3ce9f7f71b821a237c93ea1ae907fec192869ab7d816b7c3b",
    ),
    "AllSatelliteTemps.RData": (
        _HEATON,
        "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
    ),
    "AllSimulatedTemps.RData": (
        _HEATON,
        "990d79a0b2fff68dc303c624f4eb220839eccb3091e3b4d25bc2783134c8fc92",
    ),
    "jason3.RData": (
        "cran/GpGp/c5832091cdbf9ff43fed2ab9bce0f0a20d824b22/data",
        "b866e4bbfa0e8ffa9375c56d0b5e9b82a73760d1806ca6504858febf95646903",
    ),
    "rongelap.rda": (
        "cran/geoR/f19753f9ee9d0be5eb66a248329cb1f014d4a145/data",
        "4689a7627b6b2c17c1fd2d0f20a539513461e5ab760c1c18e21a0b2ca22370b6",
    ),
    "jura.rda": (
        "cran/gstat/e65dbf2a8927dc5658c64bb26078579d9712eda3/data",
        "784c5717dc7de999548965da28cb9a79466dff54df80c2bd4f3b1b2e67be8dfa",
    ),
    "L7_ETMs.tif": (
        "cran/stars/39cff6d04001a53c0f31d488634e555245beef5e/inst/tif",
        "3b722bf4470144b6691bf720bac08f47c99464acff4dd258252891c06312678e",
    ),
}
_HEATON_FILES = {"satellite": "AllSatelliteTemps.RData", "simulated": "AllSimulatedTemps.RData"}
_METALS = ("Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn")
_FRANCE_BORDER = 110  # the pixels that are cropped from each side of the authors' image


class HeldOut(NamedTuple):
    """A field to train on, and the truth to score predictions against.

    Attributes:
        train: The field without its test cells.
        truth: The true value of every cell, or NaN where nobody knows it.
    """

    train: Field
    truth: np.ndarray

    @property
    def test(self) -> np.ndarray:
        """True at the cells that were held out."""
        return ~np.isnan(self.truth) & ~self.train.grid.mask


def sst() -> Field:
    """The paper's 75 × 75 Pacific sea surface temperatures of March 1998, in °C.

    The spacing is 1, as in the paper, so ranges are in cells of 0.25°. From the TRMM Microwave
    Imager (Remote Sensing Systems), by way of arthurBarthe/debiased-spatial-whittle.
    """
    offsets = 0.25 * np.arange(75)
    values = np.loadtxt(_fetch("sst_raw.txt"))
    field = Field(_geographic(values, 20.125 + offsets, 211.375 + offsets, "sst", "°C"), 1.0)
    return _measured_in("cells", field)


def par() -> Field:
    """The paper's 100 × 120 photosynthetically active radiation off Baja California.

    Row 0 is north and the spacing is 1. Of the 2412 missing cells, 944 are land: see `par_land`.
    From NASA's MODIS, by way of Joseph Guinness's aldodevel.
    """
    import xarray as xr

    values = _read_r("pardata.RData")["pardata"]
    return _measured_in("cells", Field(xr.DataArray(values, dims=("row", "column"), name="par")))


def par_land() -> np.ndarray:
    """True at the cells of `par` that are land, where there is nothing to predict."""
    return np.asarray(_read_r("pardata.RData")["land"], dtype=bool)


def jason3() -> Points:
    """18,973 wind speeds along the track of the satellite Jason-3, in m/s.

    The columns are longitude, latitude and days since the start. From Joseph Guinness's GpGp.
    """
    table = _read_r("jason3.RData")["jason3"]
    columns = np.column_stack([table["lon"], table["lat"], table["time"] / SECONDS_PER_DAY])
    axes = (
        Axis("lon", "x", DEGREES["x"]),
        Axis("lat", "y", DEGREES["y"]),
        Axis("time", "time", "days"),
    )
    labels, frame = value_labels("wind speed", "m/s"), Frame(axes, geographic=True)
    return Points(columns, table["windspeed"], labels=labels, frame=frame)


def rongelap() -> tuple[Points, np.ndarray, np.ndarray]:
    """157 counts of gamma rays on Rongelap Island, the seconds that each took, and the coast.

    The coast is a polygon, with a row for each vertex. Like the points, it is in metres. From
    Diggle, Tawn and Moyeed, by way of the R package geoR.
    """
    survey = _read_r("rongelap.rda")["rongelap"]
    frame = Frame((Axis("x", "x", "m"), Axis("y", "y", "m")))
    labels = value_labels("gamma rays", None)
    counts = Points(survey["coords"], survey["data"], labels=labels, frame=frame)
    return counts, np.array(survey["units.m"]), np.array(survey["borders"])


def jura(metal: str = "Cd") -> tuple[Points, Points, "xr.DataArray"]:
    """A metal in the topsoil of the Swiss Jura, in mg/kg, with coordinates in km.

    From Pierre Goovaerts's Geostatistics for Natural Resources Evaluation, by way of gstat.

    Args:
        metal: "Cd", "Co", "Cr", "Cu", "Ni", "Pb" or "Zn".

    Returns:
        The 259 samples for training, the 100 for testing, and the name of the land use in cells of
        50 m, which is `None` outside the area that was surveyed.
    """
    import xarray as xr

    if metal not in _METALS:
        raise ValueError(f"metal is one of {', '.join(_METALS)}, not {metal!r}.")
    tables = _read_r("jura.rda")
    labels = value_labels(metal, "mg/kg")
    frame = Frame((Axis("x", "x", "km"), Axis("y", "y", "km")))
    train, test = (
        Points(
            np.column_stack([table["Xloc"], table["Yloc"]]),
            table[metal],
            labels=labels,
            frame=frame,
        )
        for table in (tables["jura.pred"], tables["jura.val"])
    )
    cells = tables["jura.grid"]
    (y, rows), (x, columns) = (np.unique(cells[n], return_inverse=True) for n in ("Yloc", "Xloc"))
    uses = np.full((len(y), len(x)), None)
    uses[rows, columns] = cells["Landuse"]
    coords = [("y", y, {"units": "km"}), ("x", x, {"units": "km"})]
    return train, test, xr.DataArray(uses, coords, name="land use")


def landsat() -> Fields:
    """352 × 349 cells of 28.5 m around Olinda, Brazil: blue, green, red and near_infrared.

    From Landsat 7 (NASA and the USGS), by way of the R package stars. It needs rasterio.
    """
    bands = enumerate(("blue", "green", "red", "near_infrared"), 1)
    return Fields({name: read(_fetch("L7_ETMs.tif"), band) for band, name in bands})


def france(shape: tuple[int, int] = (500, 500)) -> Grid:
    """A grid observed inside the outline of France, with row 0 north; 62% of it is outside.

    The outline is the authors', from arthurBarthe/debiased-spatial-whittle, resampled to `shape`
    by nearest pixel.
    """
    from PIL import Image

    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns), not {shape!r}.")
    rows, columns = Grid(shape).shape
    with Image.open(_fetch("france.jpg")) as image:
        red = np.asarray(image)[_FRANCE_BORDER:-_FRANCE_BORDER, _FRANCE_BORDER:-_FRANCE_BORDER, 0]
    inside = Image.fromarray(red == 0).resize((columns, rows), Image.Resampling.NEAREST)
    return Grid(shape, mask=np.asarray(inside) != 0)


def heaton(kind: str = "satellite") -> HeldOut:
    """The 300 × 500 land surface temperatures of the competition of Heaton and others (2019).

    There are 105,569 training cells. Distances are Euclidean in degrees, as in the competition,
    with square cells of 0.009274. From finnlindgren/heatoncomparison.

    Args:
        kind: "satellite" for the data from NASA's MODIS, or "simulated" for their twin, which is
            exponential with range 4/3, variance 16.40771 and nugget 0.05.
    """
    if kind not in _HEATON_FILES:
        raise ValueError(f'kind must be "satellite" or "simulated", not {kind!r}.')
    (table,) = _read_r(_HEATON_FILES[kind]).values()
    latitudes, longitudes, train, truth = (
        np.array(table[column], dtype=float).reshape(300, 500)
        for column in ("Lat", "Lon", "MaskTemp", "TrueTemp")
    )
    array = _geographic(train, latitudes[:, 0], longitudes[0], "temperature", "°C")
    return HeldOut(Field(array), truth)


def topography() -> Field:
    """Heights of the land around southern Vancouver Island, in metres, with the sea missing.

    This is matplotlib's 91 × 120 sample `topobathy.npz`, so nothing is downloaded. Its latitudes
    are not evenly spaced: they close up northwards, which keeps the cells square. The spacing is
    that of the centre, 2.43 km, and holds to 2% across the grid.
    """
    from matplotlib import cbook

    with np.load(str(cbook.get_sample_data("topobathy.npz", asfileobj=False))) as sample:
        heights, latitudes, longitudes = (sample[key] for key in ("topo", "latitude", "longitude"))
    north, east = (KM_PER_DEGREE * float(np.diff(axis).mean()) for axis in (latitudes, longitudes))
    spacing = north, east * np.cos(np.radians(float(latitudes.mean())))
    array = _geographic(heights, latitudes, longitudes, "elevation", "m")
    return _measured_in("km", Field(array, spacing, heights > 0))


def _geographic(
    values: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray, name: str, units: str
) -> "xr.DataArray":
    """A DataArray of values on a grid of latitudes and longitudes."""
    import xarray as xr

    coords = [
        ("lat", latitudes, {"units": "degrees_north"}),
        ("lon", longitudes, {"units": "degrees_east"}),
    ]
    return xr.DataArray(values, coords, name=name, attrs={"units": units})


def _measured_in(unit: str, field: Field) -> Field:
    """The field with this as the unit of its spacing along every axis."""
    assert field.labels is not None
    labels = replace(field.labels, axis_units=(unit,) * field.grid.ndim)
    return Field(field.values, field.grid.spacing, labels=labels)


def _read_r(name: str) -> dict[str, "np.ndarray | pd.DataFrame"]:
    """The objects in one of R's data files, by name."""
    import rdata

    # geoR's class is a plain list, and rdata would warn that it does not know the name.
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "geodata": lambda parts, _: parts}
    return rdata.read_rda(_fetch(name), default_encoding="ascii", constructor_dict=classes)


def _fetch(name: str) -> Path:
    """The path of a checked copy of the file."""
    import pooch

    source, sha256 = _SOURCES[name]
    url = "https://raw.githubusercontent.com/" + quote(f"{source}/{name}")
    if folder := os.environ.get("DWJAX_DATA_DIR"):
        top = Path(folder).expanduser()
        path = top / name if (top / name).exists() else next(top.glob(f"*/{name}"), top / name)
        if not path.is_file():
            raise FileNotFoundError(
                f"{name} is not in DWJAX_DATA_DIR ({folder}). Save it there from {url}, or unset "
                "the variable to have it downloaded."
            )
        if pooch.file_hash(str(path)) != sha256:
            raise OSError(f"{path} has the wrong SHA-256. Replace it with a copy of {url}.")
        return path
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", name, pooch.os_cache("dwjax")))
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not download {url}: {error}\nTo work offline, put a copy in a folder and "
            "name that folder in the environment variable DWJAX_DATA_DIR."
        ) from error
