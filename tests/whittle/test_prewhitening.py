"""The prewhitened likelihood against its dense definition."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import ndimage

import dwjax as dw
from benchmarks.masks import clouds
from dwjax.data.trend import trend_columns
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.fourier import full_spectrum
from dwjax.spatial.likelihood import expand
from dwjax.whittle.filter_choice import choose_filters
from dwjax.whittle.stencils import Filter, fitted_filters
from tests import dense

SHAPES = {1: (90,), 2: (16, 19), 3: (7, 8, 9)}


def make_kernel(rho, sigma, ndim):
    ranges = (rho, 0.6 * rho, 1.5 * rho)[:ndim]
    return dw.Anisotropic(dw.Matern(1.0, sigma, 1.5), ranges, 0.5 if ndim == 2 else None)


@cache
def problem(ndim):
    """Gaps, unequal spacing and a trend; and both the smallest and the largest stencil."""
    rng, shape = np.random.default_rng(ndim), SHAPES[ndim]
    values = ndimage.gaussian_filter(rng.normal(size=shape), 1)
    field = dw.Field(values, (1.0, 0.8, 1.3)[:ndim], rng.random(shape) > 0.02)
    first, *_, last = fitted_filters(values / values.std(), field.grid.mask)
    filters = (Filter.identity(ndim, 0.2), first._replace(weight=0.3), last._replace(weight=0.5))
    trend = rng.normal(size=(*shape, 2)) if ndim == 2 else 1
    return dw.DebiasedWhittle(field, trend=trend, prewhiten=filters)


def dense_transforms(likelihood):
    """For each part, the matrix F for which its periodogram is |F x|²."""
    grid = likelihood.field.grid
    filterings, supports = [], []
    for part in likelihood.filters:
        matrix = np.zeros((grid.size, grid.size))
        for row, cell in enumerate(np.ndindex(grid.shape)):
            cells = np.add(cell, part.offsets)
            if np.all((cells >= 0) & (cells < grid.shape)) and grid.mask[tuple(cells.T)].all():
                matrix[row, np.ravel_multi_index(tuple(cells.T), grid.shape)] = part.coefficients
        filterings.append(matrix)
        supports.append(dw.Grid(grid.shape, grid.spacing, matrix.any(1).reshape(grid.shape)))
    design = trend_columns(grid, likelihood.trend).reshape(-1, grid.size).T
    precision = sum(
        p.weight / p.variance * a.T @ a for p, a in zip(likelihood.filters, filterings, strict=True)
    )
    residuals = np.eye(grid.size) - design @ np.linalg.solve(
        design.T @ precision @ design, design.T @ precision
    )
    return [dense.transform(s) @ a @ residuals for s, a in zip(supports, filterings, strict=True)]


def dense_means(transforms, kernel, grid):
    covariance = dense.covariance(kernel, grid)
    return np.array([np.sum((f @ covariance) * f.conj(), axis=1).real for f in transforms])


@pytest.mark.parametrize("ndim", SHAPES)
def test_each_part_and_their_sum_equal_the_dense_definition(ndim):
    likelihood, kernel = problem(ndim), make_kernel(3.0, 0.3, ndim)
    grid, transforms = likelihood.field.grid, dense_transforms(likelihood)
    means = dense_means(transforms, kernel, grid)[:, 1:]  # the mean's frequency is left out
    halves = np.asarray(
        jax.jit(type(likelihood.terms.window).expected_periodogram)(likelihood.terms.window, kernel)
    )
    found = [full_spectrum(half, grid.shape).ravel()[1:] for half in halves]
    np.testing.assert_allclose(found, means, rtol=1e-9)

    powers = (
        np.abs(np.array(transforms) @ np.nan_to_num(likelihood.field.values).ravel())[:, 1:] ** 2
    )
    weights = [part.weight for part in likelihood.filters]
    expected = -np.dot(weights, np.sum(np.log(means) + powers / means, axis=1)) / 2
    assert likelihood.log_prob(kernel) == pytest.approx(expected, rel=1e-7)


def test_the_score_has_mean_zero_and_the_covariance_of_the_dense_trace():
    likelihood, vector, space = problem(2), np.log([3.0, 0.3]), ParameterSpace(dw.Matern(nu=1.5))
    grid, transforms = likelihood.field.grid, [f[1:] for f in dense_transforms(likelihood)]

    def means(vector):
        return dense_means(transforms, dw.Matern(*np.exp(vector), 1.5), grid)

    slopes = np.array(
        [np.log(means(vector + h) / means(vector - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    )
    covariance = dense.covariance(dw.Matern(3.0, 0.3, 1.5), grid)
    parts = zip(likelihood.filters, transforms, means(vector), slopes.swapaxes(0, 1), strict=True)
    forms = np.array(
        [
            [p.weight / 2 * ((f.conj().T * s / m) @ f).real @ covariance for s in own]
            for p, f, m, own in parts
        ]
    )
    blocks = 2 * np.einsum("kiab,ljba->klij", forms, forms, optimize=True)
    exact, without_cross_terms = blocks.sum((0, 1)), np.einsum("kkij->ij", blocks)
    estimate = Meter(likelihood, space, jax.random.key(0))(vector, error=0.01).estimate
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error
    assert dense.relative_error(without_cross_terms, exact) > 20 * estimate.error

    # The score is a constant plus a quadratic form, so these fields give its mean exactly.
    fields = np.sqrt(grid.size) * np.linalg.cholesky(covariance).T.reshape(-1, *grid.shape)
    found = expand(likelihood.terms, space, vector).forms
    scores = jax.jit(jax.vmap(lambda x: likelihood.terms.with_values(x).score_from(found)))(fields)
    assert np.abs(np.mean(scores, axis=0) / np.sqrt(np.diag(exact))).max() < 1e-8


def chosen(values, mask):
    residuals = np.where(mask, values - values[mask].mean(), 0)
    return choose_filters(residuals[None] / residuals[mask].std(), mask[None]).listed(mask.shape)


def test_the_smoother_the_field_the_less_weight_on_the_raw_part():
    noise, mask = np.random.default_rng(0).normal(size=(2, 60, 60))
    raw = [chosen(ndimage.gaussian_filter(noise, blur), mask > -2)[0].weight for blur in (0.5, 2)]
    assert raw[0] > 10 * raw[1] > 0


def test_gaps_give_the_raw_part_of_a_smooth_field_more_weight():
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 6)
    whole, cloudy = (chosen(values, clouds(values.shape, share))[0].weight for share in (0, 0.3))
    assert cloudy > 2 * whole


def test_a_large_grid_gets_the_filters_of_all_its_cells_from_a_sample():
    """Every fourth column is missing, which a sample at a regular stride could fail to see."""
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(512, 512)), 1)
    mask = np.indices(values.shape)[1] % 4 != 1
    best = max(chosen(values, mask), key=lambda part: part.weight)
    cells = np.argwhere(best.support(mask))
    target, *neighbours = (values[tuple((cells + t).T)] for t in best.offsets)
    slopes = np.linalg.lstsq(np.transpose(neighbours), target)[0]
    assert len(best.offsets) > 1
    # Twenty thousand cells, each worth a third of an independent one, give a slope to about 0.01.
    np.testing.assert_allclose(best.coefficients[1:], -slopes, atol=0.04)


def test_missing_rows_leave_the_neighbour_along_a_row():
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 2)
    parts = chosen(values, np.indices(values.shape)[0] % 2 == 0)
    assert [part.name for part in parts if part.weight] == ["raw", "S1 along axis 1"]


@pytest.mark.parametrize(
    "shape", [(5,), (3, 3), (1, 40), (2, 30, 30), (5, 5, 5, 5), (4, 3000)], ids=str
)
@pytest.mark.parametrize("share", [1.0, 0.3])
def test_any_grid_and_mask_gets_usable_filters(shape, share):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < share
    mask.flat[:3] = True
    parts = chosen(rng.normal(size=shape).cumsum(-1), mask)
    assert len(parts) == 1 + max(2, len(shape))
    assert sum(part.weight for part in parts) == pytest.approx(1)
    assert all(part.support(mask).any() and np.isfinite(part.coefficients).all() for part in parts)


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="True or False"):
        dw.DebiasedWhittle(problem(2).field, prewhiten="auto")
