"""The variogram's markers are those of a sum over all pairs, and its lines are the kernel's."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import dwjax as dw
from dwjax import plot
from dwjax.inference.checks import variogram
from tests import cases

RANDOM = np.random.default_rng


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def markers(ax):
    """Distances and semivariances, by the name of their direction."""
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    names = [name for name in names if name not in ("model", "95% band")]
    return {
        n: np.array(dots.get_offsets()).T for n, dots in zip(names, ax.collections, strict=False)
    }


def test_a_grid_with_gaps_has_the_semivariances_of_its_pairs():
    values = RANDOM(0).normal(size=(9, 12))
    values[2:4, 3:7] = np.nan
    y, x = (
        xr.DataArray(c, dims=n, attrs={"units": "km"})
        for n, c in (("y", -3.0 * np.arange(9)), ("x", 4.0 * np.arange(12)))
    )
    [ax] = plot.variogram(xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), attrs={"units": "K"}))
    steps = {"along x": (0, 1), "along y": (1, 0), "x rising, y rising": (-1, 1)}
    for name, step in steps.items():
        for distance, gamma in markers(ax)[name].T:
            di, dj = round(distance / np.hypot(3 * step[0], 4 * step[1])) * np.array(step)
            cells = [(i, j) for i, j in np.ndindex(9, 12) if 0 <= i + di < 9 and j + dj < 12]
            halves = [(values[i, j] - values[i + di, j + dj]) ** 2 / 2 for i, j in cells]
            assert gamma == pytest.approx(np.nanmean(halves))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("distance (km)", "semivariance (K, squared)")


def test_points_have_the_semivariances_of_their_pairs():
    places, values = RANDOM(0).uniform(0, 10, (30, 2)), RANDOM(1).normal(size=30)
    [ax] = plot.variogram(dw.Points(places, values), cutoff=1)
    width = np.ptp(places, axis=0).max() / 4  # so few pairs get the fewest bins
    bins = {}
    for i, j in itertools.combinations(range(30), 2):
        x, y = places[i] - places[j]
        if abs(y) < np.tan(np.pi / 8) * abs(x) and (distance := np.hypot(x, y)) <= 4 * width:
            bins.setdefault(distance // width, []).append(
                [distance, (values[i] - values[j]) ** 2 / 2]
            )
    expected = [np.mean(bins[index], axis=0) for index in sorted(bins) if len(bins[index]) > 2]
    np.testing.assert_allclose(next(iter(markers(ax).values())).T, expected)


def test_stations_on_the_sphere_get_a_panel_for_space_and_one_for_time():
    stations, days = RANDOM(0).uniform((170, 40), (190, 50), (40, 2)), np.arange(30.0)
    rows = np.array([(*station, day) for station in stations for day in days])
    space, time = plot.variogram(dw.Points(rows, 3 * rows[:, 2] + rows[:, 1], geographic=True))
    lags, gamma = markers(time)["data"]
    np.testing.assert_allclose(gamma[:3], (3 * lags[:3]) ** 2 / 2)
    kilometres, north = markers(space)["north"]
    assert north == pytest.approx((kilometres / 111.2) ** 2 / 2, rel=0.25)  # the sector is 45° wide
    assert markers(space)["east"][1].max() < north.max() / 4


def test_a_sample_of_the_pairs_gives_nearly_the_same_curve(monkeypatch):
    places = RANDOM(0).uniform(0, 1, (600, 1))
    monkeypatch.setattr(variogram, "_MOST_PAIRS", 20_000)
    distances, gamma = markers(*plot.variogram(dw.Points(places, places[:, 0])))["data"]
    # Within a bin of width 1 / 40 the distances have a variance of a twelfth of its square.
    np.testing.assert_allclose(gamma, (distances**2 + 1 / 40**2 / 12) / 2, rtol=0.05)


def test_a_posterior_draws_its_kernel_and_its_band():
    posterior = dw.load(cases.SAVED / "format_1" / "auto.nc")
    [ax] = plot.variogram(posterior)
    distances, line = ax.lines[0].get_data()
    kernel = posterior.kernel
    lags = np.column_stack([distances, 0 * distances])
    np.testing.assert_allclose(line, kernel([0.0, 0.0]) - kernel(lags))
    band = ax.collections[-1].get_paths()[0]
    assert band.contains_points(np.column_stack([distances, line])[1:-1]).all()


class Lorentzian(dw.SpectralKernel):
    def spectral_density(self, omega):
        return 20 / np.pi / (1 + (20 * omega[..., 0]) ** 2)


def test_a_spectral_kernel_is_read_from_the_table_of_lags():
    grid = dw.Grid(200)
    [curve] = variogram.on_grid(np.zeros(200), grid, (0,), 0.5, np.zeros(200), 1.0)
    [line] = variogram.of_kernel(Lorentzian(), [curve], grid, 0)
    np.testing.assert_allclose(line, 1 - np.exp(-curve.distances / 20), atol=0.01)


def test_each_variable_has_its_own_row_and_its_own_model():
    values = RANDOM(0).normal(size=(12, 12))
    first, second = plot.variogram(dw.Fields({"a": values, "$b$": 3 * values + 5}))
    np.testing.assert_allclose(
        *(markers(ax)["along dim_0"][1] / s for ax, s in ((first, 1), (second, 9)))
    )
    assert second.get_title() == r"\$b\$"
    [curve] = variogram.on_grid(values[0], grid := dw.Grid(12), (0,), 0.5, np.zeros(12), 1.0)
    kernel = dw.Coregional(dw.Exponential(2.0), (1.0, 3.0), 0.5) + dw.Nugget((0.1, 0.2))
    [line] = variogram.of_kernel(kernel, [curve], grid, 1)
    np.testing.assert_allclose(line, 9.2 - 9 * np.exp(-curve.distances / 2))


def test_bad_input_is_refused():
    points = dw.Points([[0, 0], [1, 5], [7, 2]], [1, 2, 3])
    with pytest.raises(ValueError, match="share of the extent"):
        plot.variogram(points, cutoff=300)
    with pytest.raises(ValueError, match="Too few pairs"):
        plot.variogram(points)


def test_named_columns_are_put_on_the_map_in_any_order():
    y, x = np.tile(RANDOM(0).uniform(0, 9, (2, 30)), 6)
    days = np.repeat(np.arange("2020-01-01", "2020-01-07", dtype="M8[D]"), 30)
    points = dw.Points({"time": days, "y": y, "x": x}, x)
    space, time = plot.variogram(points)
    assert markers(space)["along y"][1].max() < markers(space)["along x"][1].max() / 3
    assert time.get_xlabel() == "lag in time (days)"
    np.testing.assert_array_equal(plot.field(points)[0].collections[0].get_offsets().T, [x, y])
