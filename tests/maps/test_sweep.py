"""Predictions that are too large to be one dense group, against dense kriging."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import cdist

import dwjax as dw
from dwjax.maps.sweep_plan import MOST_DENSE
from dwjax.spatial.covariances import kernel_metric
from dwjax.spatial.layouts import Lattice, Scattered
from dwjax.spatial.vecchia.factor import Patterns, VecchiaFactor
from dwjax.spatial.z_order import ZOrder
from tests import dense_joint, dense_points
from tests.maps.dense import covariance_matrix, critical_z, krige

SHAPE, DRAWS = (40, 44), 1500
ROWS, COLUMNS = np.indices(SHAPE)
COVER = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2.5)
MASKS = {
    "clouds": np.quantile(COVER, 0.3) < COVER,
    "hole": np.hypot(ROWS - 18, COLUMNS - 24) > 14,
    "stripes": (ROWS + COLUMNS // 6) % 12 >= 3,
    "scattered": np.random.default_rng(1).random(SHAPE) > 0.5,
}
# The range, the smoothness and the nugget of a Matérn.
KERNELS = {"rough": (20.0, 0.5, 0.01), "smooth": (12.0, 1.5, 1e-4), "noisy": (12.0, 1.5, 0.3)}


def assert_close(sd, errors, covariance, gap):
    """Within 2% of the dense sd and, beyond the draws' own sampling error, 5% for the draws."""
    assert len(covariance) > 100
    ratios = sd / np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.02
    spreads = np.append(errors.std(0), errors[:, gap].sum(1).std())
    exact = np.sqrt(np.append(np.diag(covariance), covariance[np.ix_(gap, gap)].sum()))
    assert np.abs(spreads / exact - 1).max() < 0.05 + critical_z(len(exact)) / np.sqrt(2 * DRAWS)


def check_field(field, kernel, noise=0.0):
    assert field.grid.size > MOST_DENSE
    target = "latent" if noise else "observation"
    found = dw.predict(field, kernel, trend=1, target=target, num_draws=DRAWS)
    mean, covariance = krige(field, covariance_matrix(kernel, field.grid), 1, noise)
    np.testing.assert_allclose(found.mean.ravel(), mean, rtol=0, atol=1e-6)
    wanted = ~field.mask.ravel() | (noise > 0)
    errors = (found.draws.reshape(DRAWS, -1) - mean)[:, wanted]
    gap = ~field.mask.ravel()[wanted]
    assert_close(found.sd.ravel()[wanted], errors, covariance[np.ix_(wanted, wanted)], gap)


def values(shape):
    return np.random.default_rng(2).normal(size=shape).cumsum(axis=-1) / 10


@pytest.mark.parametrize(
    ("kernel", "mask", "latent"),
    [(kernel, mask, False) for kernel, mask in zip([*KERNELS, "smooth"], MASKS, strict=True)]
    + [("noisy", "clouds", True), ("smooth", "stripes", True)],
)
def test_gaps_of_each_kind(kernel, mask, latent):
    rho, nu, noise = KERNELS[kernel]
    field = dw.Field(values(SHAPE), mask=MASKS[mask])
    check_field(field, dw.Matern(rho, 1.0, nu) + dw.Nugget(noise), noise * latent)


@pytest.mark.parametrize("shape", [(1500,), (9, 12, 14)])
def test_a_series_and_a_cube(shape):
    cover = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=shape), 12 / len(shape) ** 2
    )
    field = dw.Field(values(shape), mask=cover > np.quantile(cover, 0.3))
    check_field(field, dw.Exponential(8.0, 1.0) + dw.Nugget(0.01))


@pytest.mark.parametrize(
    "noise", [dw.Nugget((0.1, 0.01)), dw.Coregional(dw.Nugget(), (0.3, 0.1), 0.7)]
)
def test_two_variables_whose_noise_may_be_shared(noise):
    kernel = dw.Coregional(dw.Exponential(6.0), (1.5, 0.4), -0.9) + noise
    grids = [dw.Grid((26, 28), mask=MASKS[name][:26, :28]) for name in ("clouds", "stripes")]
    fields = dense_joint.draw(kernel, grids)
    found, gaps = dw.predict(fields, kernel, num_draws=DRAWS), ~fields.mask.ravel()
    mean, covariance = dense_joint.cokrige(kernel, fields, (0, 0), None)
    np.testing.assert_allclose(np.ravel([own.mean for own in found.values()]), mean, 0, 1e-6)
    sd = np.ravel([own.sd for own in found.values()])
    errors = np.hstack([own.draws.reshape(DRAWS, -1) for own in found.values()]) - mean
    assert_close(sd[gaps], errors[:, gaps], covariance[np.ix_(gaps, gaps)], gaps[gaps])


@pytest.mark.parametrize(("count", "noise"), [(1500, 1.0), (1500, 0.01), (60, 0.05)])
def test_the_latent_field_at_points(count, noise):
    places = np.random.default_rng(0).random((1800, 2))
    matrix = dense_points.covariance(places, 0.3, 1.0, noise)
    data = dense_points.draw(matrix)[:count]
    mean, covariance = dense_points.kriging(matrix, data, np.ones((len(places), 1)))
    covariance -= noise * np.eye(len(mean))
    kernel, points = dw.Matern(0.3, 1.0, 1.5) + dw.Nugget(noise), dw.Points(places[:count], data)
    found = dw.predict(points, kernel, at=places[count:], target="latent", num_draws=DRAWS)
    assert np.sqrt(np.mean((found.mean - mean) ** 2 / np.diag(covariance))) < 0.1
    assert_close(found.sd, found.draws - found.mean, covariance, places[count:, 0] < 0.3)


def test_a_space_time_kernel_gives_the_same_in_any_unit():
    def in_units(km):
        kernel = dw.Gneiting(3.0 * km, 1.0, 0.5, 4.0, 0.8, 0.5) + dw.Nugget(0.01)
        field = dw.Field(values((50, 6, 6)), (1.0, km, km))
        places = np.random.default_rng(0).random((40, 3)) * [49, 5 * km, 5 * km]
        found = dw.predict(field, kernel, at=places, num_draws=0)
        return found.mean, found.sd, dw.Vecchia(field).suited_to(kernel).log_prob(kernel)

    for kilometres, metres in zip(in_units(1.0), in_units(1000.0), strict=True):
        np.testing.assert_allclose(metres, kilometres, rtol=0.005, atol=0.01)


def test_a_kernel_too_smooth_for_neighbours_is_reported(monkeypatch):
    monkeypatch.setattr("dwjax.maps.sweep_plan._JITTER_SHARE", 0.0)
    field = dw.Field(np.sin(ROWS / 7) * np.cos(COLUMNS / 5), mask=MASKS["clouds"])
    with pytest.warns(dw.DwjaxWarning, match="too smooth for nearby values"):
        dw.predict(field, dw.SquaredExponential(5.0, 1.0) + dw.Nugget(1e-3), num_draws=0)


def test_the_metric_undoes_geometric_anisotropy():
    kernel = dw.Anisotropic(dw.Exponential(1.0, 1.0), (12.0, 2.0), 0.6) + dw.Nugget(0.5)
    lags = np.random.default_rng(0).normal(size=(50, 2))
    lengths = np.linalg.norm(lags @ kernel_metric(kernel, (0.1, 0.3)).T, axis=1)
    np.testing.assert_allclose(lengths, -np.sqrt(24) * np.log(kernel(lags)), rtol=0.05)


def test_leading_levels_are_the_sublattices():
    cells = np.argwhere(np.ones((16, 16)))
    levels = ZOrder.of(cells, np.zeros(2, int), 1.0).leading_levels()
    for level in range(4):
        np.testing.assert_array_equal(levels >= level, np.all(cells % 2**level == 0, axis=1))


def test_shared_patterns_give_the_factor_that_each_cell_would_get_alone():
    shape, kernel = (90, 100), dw.Exponential(5.0, 2.0) + dw.Nugget(0.1)
    field = dw.Field(np.zeros(shape), mask=np.hypot(*(np.indices(shape) - 40)) > 9)
    lattice = Lattice(shape, (1.0, 1.0))
    patterns = Patterns.of(lattice, np.flatnonzero(field.mask), np.eye(2))
    assert len(patterns.distinct) < len(patterns.each) / 4
    alone = Patterns(patterns.each, patterns.each, np.arange(len(patterns.each)))
    covariances = lattice.covariance(kernel), Scattered(field.sites()).covariance(kernel)
    shared, separate = map(VecchiaFactor, covariances, (patterns, alone))
    np.testing.assert_allclose(shared.rows, separate.rows, atol=1e-10)
    # The neighbours, most of which come from a template, are the nearest earlier cells.
    cells = lattice.in_steps(patterns.each[:, -1])
    for rank in range(len(cells) // 2, len(cells), 37):
        nearest = np.sort(cdist(cells[[rank]], cells[:rank])[0])[:20]
        chosen = cdist(cells[[rank]], lattice.in_steps(patterns.each[rank, :-1]))[0]
        np.testing.assert_allclose(np.sort(chosen), nearest)
