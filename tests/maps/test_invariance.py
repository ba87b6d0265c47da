"""A prediction does not depend on how the places of the data or of the targets are written down."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dwjax as dw
from tests import dense_points as exact

RANDOM = np.random.default_rng(0)
NAMES = [("x", "y", "time"), ("easting", "northing", "date"), ("xc", "yc", "t")]
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
# One projection from two false origins, so that distances are the same and coordinates are not.
ORIGINS = {"EPSG:32633": 0.0, "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=200000 +datum=WGS84": -3e5}
RANGES = {"x": 9000.0, "y": 5000.0, "time": 4.0}  # in metres and days

# A cube of 5 × 3 × 4 with 16 values, and targets between its cells. Days count from 10 March.
CUBE = {"x": 5e5 + 3000.0 * np.arange(5), "y": 4e6 + 2000.0 * np.arange(3), "time": np.arange(4)}
TARGETS = {
    "x": 501e3 + 4e3 * np.arange(3),
    "y": 4e6 + np.array([500, 3100]),
    "time": np.array([1, 4]),
}
VALUES = np.where(RANDOM.permutation(60) < 16, RANDOM.normal(size=60), np.nan).reshape(5, 3, 4)


def rows_of(axes):
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, 3)


def styles(*crss):
    return st.fixed_dictionaries(
        {
            "gridded": st.booleans(),
            "order": st.permutations(range(3)),
            "names": st.sampled_from(NAMES),
            "unit": st.sampled_from(list(METRES)),
            "crs": st.sampled_from([*ORIGINS, *crss]),
            "calendar": st.sampled_from(["standard", "noleap", "360_day"]),
        }
    )


def written(axes, values, gridded, order, names, unit, crs, calendar):
    """The same places as a Field or as Points, in this style."""
    dates = np.array(xr.date_range("2001-03-10", periods=5, calendar=calendar))
    if gridded and crs in ORIGINS:
        x, y = (axes["x"] + ORIGINS[crs]) / METRES[unit], axes["y"] / METRES[unit]
        coords = [(names[0], x, {"units": unit}), (names[1], y, {"units": unit})]
        array = xr.DataArray(values, [*coords, (names[2], dates[axes["time"]])], attrs={"crs": crs})
        return dw.Field(array.transpose(*(names[i] for i in order)))
    x, y, days = rows_of(axes).T
    x, y = pyproj.Transformer.from_crs(32633, crs, always_xy=True).transform(x, y)
    if crs == "EPSG:4326":
        columns = [("lon", x), ("lat", y)]
    else:
        columns = [
            (f"{name} ({unit})", at / METRES[unit]) for name, at in zip(names, (x, y), strict=False)
        ]
    columns.append((names[2], dates[days.astype(int)]))
    return dw.Points(dict(columns[i] for i in order), values.ravel(), crs=crs)


@pytest.fixture(scope="module")
def dense():
    observed = ~np.isnan(VALUES.ravel())
    places = np.vstack([rows_of(CUBE)[observed], rows_of(TARGETS)]) / list(RANGES.values())
    matrix = exact.covariance(places, 1.0, 1.3, 0.05)
    mean, covariance = exact.kriging(matrix, VALUES.ravel()[observed], np.ones((len(places), 1)))
    return mean, np.sqrt(np.diag(covariance))


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(styles(), styles("EPSG:32634", "EPSG:4326"))
def test_order_units_crs_and_calendar_change_nothing(dense, of_data, of_targets):
    data = written(CUBE, VALUES, **of_data)
    at = written(TARGETS, np.zeros((3, 2, 2)), **of_targets)
    lengths = np.array(list(RANGES.values())) / METRES[of_data["unit"]] ** np.array([1, 1, 0])
    ranges = tuple(lengths[of_data["order"]].tolist())
    kernel = dw.Anisotropic(dw.Matern(1.0, 1.3, 1.5), ranges) + dw.Nugget(0.05)
    found = dw.predict(data, kernel, at=at, num_draws=0)
    back = np.argsort(of_targets["order"]) if at.gridded else [0]
    # With so few data every value is a neighbour of every target, so kriging is exact.
    for ours, expected in zip((found.mean, found.sd), dense, strict=True):
        np.testing.assert_allclose(ours.transpose(back).ravel(), expected, atol=1e-5)


def test_predict_matches_covariates_by_name():
    height, coast = RANDOM.random((2, 16))
    points = dw.Points(RANDOM.random((16, 2)), 20 - 7 * height + 3 * coast)
    options = {"trend": {"height": height, "coast": coast}, "at": [[0.5, 0.5]], "num_draws": 0}
    found = dw.predict(
        points, dw.Exponential(0.2, 1.0), trend_at={"coast": [1], "height": [2]}, **options
    )
    assert found.mean[0] == pytest.approx(20 - 7 * 2 + 3 * 1)


def test_a_space_time_kernel_takes_time_from_wherever_its_column_is():
    """One set of series, with time first, last or named, against Gneiting's formula."""
    stations, values = 10 * RANDOM.random((4, 2)), RANDOM.normal(size=16)
    rows = np.array([[*place, day] for place in stations for day in range(4)])
    at = xr.DataArray(np.zeros((2, 2, 3)), {"time": [1, 4], "y": [2, 7], "x": [1, 5, 9]})
    targets = rows_of({name: at[name].values for name in at.dims})[:, ::-1]
    lags = (both := np.vstack([rows, targets]))[:, None] - both
    psi = 1 + np.abs(lags[..., 2]) / 2
    matrix = np.exp(-np.hypot(lags[..., 0], lags[..., 1]) / 6 / psi**0.25) / psi
    mean, _ = exact.kriging(matrix, values, np.ones((len(both), 1)))
    density = exact.restricted_log_likelihood(matrix[:16, :16], values, np.ones((16, 1)))
    kernel = dw.Gneiting(6.0, 1.0, 0.5, timescale=2.0, alpha=0.5, beta=0.5)
    named = {"y": rows[:, 1], "time": rows[:, 2], "x": rows[:, 0]}
    for coordinates in rows, rows[:, [2, 0, 1]], named:
        points = dw.Points(coordinates, values)
        found = dw.predict(points, kernel, at=at, num_draws=0)
        np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-6)
        assert dw.Gaussian(points).log_prob(kernel) == pytest.approx(density)
