import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dwjax as dw
from dwjax.spatial.density import aliased_density
from dwjax.spatial.fourier import full_spectrum
from tests import dense

seeds = st.integers(0, 2**32 - 1)


def random_case(shape, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < rng.uniform(0.7, 1.1)
    grid = dw.Grid(shape, rng.uniform(0.3, 3, len(shape)), mask)
    return rng, grid, rng.uniform(0.1, 1, shape)


def random_kernel(rng, ndim, turned):
    rho, sigma, nu = rng.uniform(0.5, 8), rng.uniform(0.1, 5), rng.uniform(0.2, 3)
    if turned:
        kernel = dw.Anisotropic(dw.Matern(1.0, sigma, nu), (rho, rng.uniform(0.5, 8)), rng.normal())
        return kernel + dw.Nugget(0.01)
    return dw.Anisotropic(dw.Exponential(rho, sigma), rng.uniform(0.5, 2, ndim), 0)


@pytest.mark.parametrize(
    ("shape", "turned", "degree"),
    [
        ((31,), False, None),
        ((30,), False, 2),
        ((8, 7), False, None),
        ((7, 10), True, None),
        ((7, 10), True, 1),
        ((4, 5, 6), False, None),
        ((4, 5, 6), False, 1),
        ((3, 2, 3, 4), False, 0),
    ],
)
@given(seed=seeds)
def test_spectra_equal_their_dense_definitions(shape, turned, degree, seed):
    rng, grid, taper = random_case(shape, seed)
    kernel, values = random_kernel(rng, len(shape), turned), rng.normal(size=shape)
    np.testing.assert_allclose(
        np.ravel(dw.expected_periodogram(kernel, grid, taper, trend=degree)),
        dense.expected_periodogram(kernel, grid, taper, degree),
        rtol=1e-10,
    )
    np.testing.assert_allclose(
        np.ravel(dw.periodogram(dw.Field(values, grid.spacing, grid.mask), taper, trend=degree)),
        np.abs(dense.transform(grid, taper, degree) @ values.ravel()) ** 2,
        atol=1e-10,
    )


@pytest.mark.filterwarnings("ignore:`axes` should not be")  # the peer is written for NumPy 1
@pytest.mark.parametrize("shape", [(31,), (8, 7), (4, 5, 6)])
@given(seed=seeds)
def test_expected_periodogram_agrees_with_dswl(shape, seed):
    reason = "the peer package is not installed; `make test` installs it"
    peer = pytest.importorskip("debiased_spatial_whittle.inference.periodogram", reason=reason)
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.models.univariate import ExponentialModel

    rng, grid, taper = random_case(shape, seed)
    grid, (rho, sigma) = dw.Grid(shape, mask=grid.mask), rng.uniform(0.5, 8, 2)
    weights = grid.mask * taper
    theirs = peer.ExpectedPeriodogram(RectangularGrid(shape, mask=weights), peer.Periodogram())
    ours = dw.expected_periodogram(dw.Exponential(rho, sigma), grid, taper)
    np.testing.assert_allclose(
        ours * (2 * np.pi) ** len(shape) * np.mean(weights**2),
        theirs(ExponentialModel(rho=rho, sigma=sigma)),
        rtol=1e-10,
    )


@pytest.mark.parametrize(
    "kernel",
    [
        dw.Matern(1.5, 2.0, 0.3),
        dw.SquaredExponential(0.8, 2.0) + dw.Nugget(0.1),
        dw.RationalQuadratic(0.8, 1.0, 5.0),
    ],
    ids=repr,
)
def test_expected_periodogram_tends_to_the_aliased_density(kernel):
    spacing, shape = (1.0, 0.7), (16, 16)
    half = jax.jit(lambda kernel: aliased_density(kernel, shape, spacing))(kernel)
    density = full_spectrum(half, shape)
    coarse, fine = (
        dw.expected_periodogram(kernel, dw.Grid((16 * m, 16 * m), spacing))[::m, ::m]
        for m in (16, 32)
    )
    # The bias is proportional to 1 / n, so extrapolation removes it.
    assert np.abs(fine / density - 1).max() < 0.6 * np.abs(coarse / density - 1).max()
    np.testing.assert_allclose(2 * fine - coarse, density, rtol=3e-4)
