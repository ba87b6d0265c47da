"""The spectra, the likelihood and the simulation of several variables, against dense algebra."""

import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.embedding import sampling_embedding
from dwjax.spatial.fourier import full_spectrum
from dwjax.spatial.hermitian import unpacked
from dwjax.spatial.likelihood import expand
from dwjax.whittle.stencils import by_variable
from tests import dense, dense_joint
from tests.dense_joint import Delayed

TWO = dw.Coregional(dw.Exponential(2.5), (1.5, 0.4), -0.7)
THREE = dw.Coregional(
    dw.Anisotropic(dw.Exponential(), (3.0, 1.5), 0.4), (1.0, 2.0, 0.5), (0.8, -0.3, 0.1)
) + dw.Nugget((0.1, 0.0, 0.05))
CASES = {
    "series": (dw.MultivariateMatern(2.0, (1.0, 3.0), (0.4, 1.3), 0.6), (37,), 0.5, (None, 1)),
    "three": (THREE, (7, 10), (1.0, 0.6), (0, 1, None)),
    "own": (Delayed(2.0, -0.8), (9, 8), 1.0, (0, 0)),
    "cube": (Delayed(2.0, 1.3), (4, 5, 3), 1.0, (None, None)),
}


@pytest.mark.parametrize(("kernel", "shape", "spacing", "degrees"), CASES.values(), ids=CASES)
def test_spectra_and_likelihood_equal_their_definitions(kernel, shape, spacing, degrees):
    grids = dense_joint.grids(shape, len(degrees), spacing)
    fields = dense_joint.draw(kernel, grids)
    taper = np.random.default_rng(0).uniform(0.2, 1, shape)
    matrix = dense_joint.transform(grids, taper, degrees)
    values = np.nan_to_num(fields.values).ravel()
    observed = dense_joint.expected_periodogram(np.outer(values, values), matrix)
    expected = dense_joint.expected_periodogram(dense_joint.covariance(kernel, grids[0]), matrix)
    trend = dict(zip(fields, degrees, strict=True))

    found = dw.expected_periodogram(kernel, grids, taper, trend=list(degrees))
    assert found.shape == (*shape, len(grids), len(grids))
    assert np.abs(expected.imag).max() > 1e-3 * np.abs(expected).max()
    np.testing.assert_allclose(found.reshape(expected.shape), expected, 1e-10, 1e-13)
    found = dw.periodogram(fields, taper, trend=trend)
    np.testing.assert_allclose(found.reshape(observed.shape), observed, 1e-10, 1e-13)
    found = dw.DebiasedWhittle(fields, trend=trend, taper=taper).log_prob(kernel)
    assert found == pytest.approx(dense_joint.log_likelihood(observed, expected), rel=1e-10)


def test_likelihood_agrees_with_dswl():
    pytest.importorskip("debiased_spatial_whittle")
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference import likelihood, multivariate_periodogram, periodogram
    from debiased_spatial_whittle.models.bivariate import BivariateUniformCorrelation
    from debiased_spatial_whittle.models.univariate import ExponentialModel

    fields = dense_joint.draw(TWO, dense_joint.grids((9, 8), 2))
    masks, theirs = fields.grid.mask, multivariate_periodogram.Periodogram()
    grid = RectangularGrid((9, 8), mask=np.moveaxis(masks, 0, -1) * 1.0, nvars=2)
    peer = likelihood.MultivariateDebiasedWhittle(
        theirs, periodogram.ExpectedPeriodogram(grid, theirs)
    )
    model = BivariateUniformCorrelation(ExponentialModel(rho=2.5, sigma=1.5), r=-0.7, f=0.4 / 1.5)
    mean = peer(np.moveaxis(np.nan_to_num(fields.values), 0, -1), model)
    # DSWL minimises a mean, and each variable's spectrum is ours times (2π)^d mean(g²).
    offset = np.log((2 * np.pi) ** 2 * masks.mean((1, 2))).sum()
    ours = dw.DebiasedWhittle(fields, trend=None).log_prob(TWO)
    assert ours == pytest.approx(-72 / 2 * (mean - offset), rel=1e-10)


def prewhitened_transforms(likelihood):
    """For each part, its weight and its dense F, written out from the filters."""
    grids, each = likelihood.field.grid.each, by_variable(likelihood.filters)
    shape, size = grids[0].shape, grids[0].size
    identity = np.eye(size).reshape(*shape, size)
    for part in zip(*each, strict=True):
        supports = np.array([f.support(g.mask) for f, g in zip(part, grids, strict=True)])
        supports = supports & supports.all(0) if part[0].shared else supports
        matrix = dense_joint.transform([dw.Grid(shape, mask=s) for s in supports], None, [None] * 2)
        filters = [
            sum(a * np.roll(identity, np.negative(t), (0, 1)) for t, a in zip(*f[:2], strict=True))
            for f in part
        ]
        yield (
            part[0].weight,
            matrix @ dense_joint.block_diag(*(f.reshape(size, -1) for f in filters)),
        )


def test_prewhitened_mean_information_and_probes_equal_their_definitions():
    shape, space, vector = (14, 16), ParameterSpace(Delayed()), np.array([1.0, -0.8])
    masks = np.ones((2, *shape), bool)
    masks[0, 3:7, 4:9] = masks[1, 9:12, 10:] = False
    grids = [dw.Grid(shape, mask=mask) for mask in masks]
    fields = dense_joint.draw(Delayed(np.e, -0.8), grids)
    likelihood = dw.DebiasedWhittle(fields, trend=None, prewhiten=True)
    assert [f.shared for f in likelihood.filters] == [False, False, False, True] * 2

    def sigma(vector):
        return dense_joint.covariance(space.kernel(vector), grids[0])

    changes = [(sigma(vector + h) - sigma(vector - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    (_, score, information), forms = expand(likelihood.terms, space, vector)
    means = np.moveaxis(full_spectrum(unpacked(forms.mean), shape), (0, 1), (-2, -1))
    values, centre = np.nan_to_num(fields.values).ravel(), sigma(vector)
    quadratic, exact_information = np.zeros((2, *centre.shape)), np.zeros((2, 2))
    for (weight, matrix), found in zip(prewhitened_transforms(likelihood), means, strict=True):
        if not weight:
            continue
        mean, *slopes = (dense_joint.expected_periodogram(s, matrix) for s in (centre, *changes))
        np.testing.assert_allclose(found.reshape(mean.shape), mean, 0, 1e-9 * np.abs(mean).max())
        relative = np.linalg.solve(mean, np.array(slopes))
        exact_information += weight * np.einsum("jwab,kwba->jk", relative, relative).real / 2
        applied = (relative @ np.linalg.solve(mean, matrix)).reshape(2, -1, len(centre))
        quadratic += weight * (matrix.reshape(-1, len(centre)).conj().T @ applied).real / 2
    np.testing.assert_allclose(information, exact_information, 1e-6)
    exact_score = quadratic @ values @ values - np.sum(quadratic * centre, axis=(1, 2))
    np.testing.assert_allclose(score, exact_score, 1e-5)
    gradient = jax.jit(jax.grad(lambda v: likelihood.terms.value(space.kernel(v))))(vector)
    np.testing.assert_allclose(gradient, score, 1e-9)

    exact = 2 * np.einsum("jab,kba->jk", *[quadratic @ centre] * 2)
    estimate = Meter(likelihood, space, jax.random.key(0))(vector, 0.02).estimate
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error < 0.1


@pytest.mark.parametrize(
    "kernel",
    [Delayed(1.5, -0.8), dw.Coregional(dw.Exponential(60.0), (1e6, 1.0), -0.7), THREE],
    ids=["own", "long", "three"],
)
def test_draws_have_the_kernels_covariance(kernel):
    grid, count = dw.Grid((4, 5)), 20_000
    draws = np.asarray(dw.simulate(kernel, grid, key=0, num=count)).reshape(count, -1)
    whitened = np.linalg.solve(np.linalg.cholesky(dense_joint.covariance(kernel, grid)), draws.T)
    errors = whitened @ whitened.T / count - np.eye(len(whitened))
    # Five standard errors, for up to 1830 entries.
    assert np.abs(errors / np.sqrt(1 + np.eye(len(errors)))).max() < 5 / np.sqrt(count)


def test_an_embedding_that_is_not_valid_reports_its_error(monkeypatch):
    monkeypatch.setattr("dwjax.spatial.embedding._NEGLIGIBLE_SHARE", 1.0)  # accept the first one
    kernel, grid = dw.Coregional(dw.SquaredExponential(6.0), (1e6, 1.0), 0.9), dw.Grid((4, 5))
    chosen = sampling_embedding(kernel, dw.Fields({"a": grid.mask, "b": grid.mask}).grid)
    alone = sampling_embedding(dw.SquaredExponential(6.0, 1.0), grid)
    assert chosen.error == pytest.approx(alone.error, rel=1e-6)
    assert chosen.problems()
