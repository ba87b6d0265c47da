"""Local kernels, on fields whose direction is known at every place."""

from functools import cache

import numpy as np
import pytest

import dwjax as dw
from benchmarks.calibration.windows import angle_between, turning_field
from benchmarks.masks import clouds, stripes
from dwjax.maps import local_kriging
from dwjax.maps.destinations import find_destination
from dwjax.maps.fill.search import _LEAST_GAIN
from dwjax.maps.kernel_dictionary import (
    BLOCK,
    PAIRS,
    RANGES,
    STENCIL,
    STRETCHES,
    Dictionary,
    StencilMoments,
    block_moments,
    window_moments,
)
from dwjax.maps.kriging import Kriging, Neighbours
from dwjax.maps.local_kriging import LocalKriging, local_gain
from dwjax.maps.map_kriging import MapKriging
from tests.maps.dense import critical_z

SHAPE = (64, 128)
ANGLES = np.linspace(0, np.pi, SHAPE[1])
MASK = clouds(SHAPE, 0.25)


@cache
def truth():
    return turning_field(ANGLES, SHAPE[0])


def stationary_kriging(values, **options):
    field = dw.Field(values, **options)
    trend = field.resolve_trend(0)
    task = find_destination(field, None, None, trend, None).task(trend)
    covariance = task.layout.covariance(dw.Exponential(4.0, float(np.nanstd(values))))
    return Kriging(task, covariance, Neighbours(task, covariance))


def test_the_moments_are_those_of_the_cells_with_a_whole_stencil():
    values = np.where(MASK, truth(), np.nan)[:45, :50]
    found, padded = block_moments(values), np.pad(values, 24, constant_values=np.nan)
    for index, stretch in enumerate(STRETCHES):
        cells = np.argwhere(np.ones((BLOCK, BLOCK))) + 24 + BLOCK * np.array([4, 3])
        around = padded[tuple((cells[:, None] + stretch * STENCIL).T)]
        steps = (around[1:] - around[0])[:, ~np.isnan(around).any(axis=0)]
        assert found.counts[4, 3, index] * stretch == steps.shape[1] > 0
        np.testing.assert_allclose(found.products[4, 3, index] * stretch, (steps @ steps.T)[PAIRS])


def test_the_chosen_kernels_turn_with_the_field():
    windows = window_moments(block_moments(truth()), 10.0, 40.0)
    metrics = (
        Dictionary(np.eye(2)).choose(StencilMoments(*(each[4, 1:-1] for each in windows))).metrics
    )
    longest = np.linalg.eigh(metrics)[1][..., 0]
    errors = angle_between(np.arctan2(*longest.T[::-1]), ANGLES.reshape(-1, BLOCK).mean(1)[1:-1])
    assert np.abs(errors).max() < np.pi / 12  # the step between the dictionary's directions


@pytest.mark.parametrize("extent", [4, 60], ids=["tabulated", "pair by pair"])
def test_a_group_has_the_covariance_of_a_sum_of_materns(extent):
    rng = np.random.default_rng(0)
    cells = np.array(np.divmod(rng.permutation(extent * (extent + 1))[:18], extent))
    amplitudes, variances = rng.uniform(0.5, 2, 18), rng.uniform(0.5, 2, len(RANGES) + 1)
    metrics = np.eye(2) + 0.4 * rng.normal(size=(2, 2, 2))
    lags, relative = cells.T[:, None] - cells.T, amplitudes / np.sqrt(np.mean(amplitudes**2))
    parts = [
        variance * np.asarray(dw.Matern(rho, 1.0, 1.5).covariance(lags @ metrics[int(rho > 4)].T))
        for variance, rho in zip(variances, RANGES, strict=False)
    ]
    fine = (sum(parts[:3]) + variances[-1] * np.eye(18)) * np.outer(relative, relative)
    found = local_kriging._matrix(tuple(cells), amplitudes, variances, *metrics)
    np.testing.assert_allclose(found, fine + sum(parts[3:]), rtol=1e-7)


def test_local_kernels_beat_a_single_one_and_their_draws_have_their_sd():
    single = stationary_kriging(np.where(MASK, truth(), np.nan))
    found = LocalKriging.around(single).approximate(np.random.default_rng(0).spawn(400))
    squares = [(own.mean - truth()[~MASK]) ** 2 for own in (single.approximate(), found)]
    gains = [part.mean() for part in np.array_split(squares[0] - squares[1], 16)]
    assert np.mean(gains) > 3 * np.std(gains, ddof=1) / 4
    ratios = found.errors.std(axis=0) / np.sqrt(found.variance)
    assert np.abs(ratios - 1).max() < 0.05 + critical_z(len(ratios)) / np.sqrt(2 * 400)


def test_local_kernels_do_not_depend_on_the_units():
    values = np.where(MASK, truth(), np.nan)
    first, second = (
        LocalKriging.around(stationary_kriging(own)).approximate()
        for own in (values, 1e-6 * (values + 1000))
    )
    np.testing.assert_allclose(second.mean * 1e6 - 1000, first.mean, atol=1e-6 * truth().std())
    np.testing.assert_allclose(second.variance * 1e12, first.variance, rtol=1e-4)


def test_a_fold_is_forecast_without_its_hidden_values():
    """Only the trend is shared, and it is held fixed here."""
    local = LocalKriging.around(stationary_kriging(np.where(MASK, truth(), np.nan)))
    kept = stripes(SHAPE)[MASK]
    fold = local.task.held_out(np.flatnonzero(kept), np.flatnonzero(~kept))
    neighbours = Neighbours(fold, local.covariance)
    before = local.held_out(fold, neighbours).mean
    local.task.values[~kept] += 100
    np.testing.assert_array_equal(local.held_out(fold, neighbours).mean, before)


def test_a_flat_area_gets_a_flat_map_with_a_small_sd():
    values = np.where(np.arange(SHAPE[1]) < 64, 0.0, truth())
    local = LocalKriging.around(stationary_kriging(np.where(MASK, values, np.nan)))
    found, columns = local.approximate(), local.task.targets % SHAPE[1]
    roughness = local.roughness(local.task, found.mean)
    assert np.abs(found.mean[columns < 32]).max() < 0.01 * truth().std()
    assert 0 < roughness[columns < 32].max() < 0.2 * roughness[columns > 64].min()


def test_they_are_not_tried_where_they_cannot_help():
    even = np.where(MASK, turning_field(0 * ANGLES, SHAPE[0]), np.nan)
    uneven = np.where(MASK, truth(), np.nan)
    gains = [local_gain(stationary_kriging(each).task) for each in (even, uneven)]
    assert gains[0] < _LEAST_GAIN < gains[1]
    assert local_gain(stationary_kriging(uneven, errors=0.01).task) is None
    uneven[::2] = np.nan  # which leaves no stencil whole
    assert local_gain(stationary_kriging(uneven).task) is None


def test_a_map_takes_its_trend_from_a_sample_unless_that_would_miss_a_class():
    values = np.where(MASK, truth(), np.nan)
    rare = np.zeros((*SHAPE, 8))  # eight classes of one cell each, of which a sample misses most
    rare[*np.argwhere(MASK)[:8].T, range(8)] = 1
    for trend, most in ((1, 0.5), (rare, 1e-9)):
        field = dw.Field(values)
        resolved = field.resolve_trend(trend)
        task = find_destination(field, None, None, resolved, None).task(resolved)
        covariance = task.layout.covariance(dw.Exponential(4.0, float(np.nanstd(values))))
        sampled, whole = (
            kind(task, covariance, Neighbours(task, covariance)).trend
            for kind in (MapKriging, Kriging)
        )
        # The difference is measured in standard errors of the estimate from all the values.
        assert np.abs(whole.triangle @ (sampled.coefficients - whole.coefficients)).max() < 4 * most
