import jax
import numpy as np
import pytest

import dwjax as dw
from tests import dense

COUNT = 20_000


@pytest.mark.parametrize(
    ("kernel", "grid"),
    [
        (dw.SquaredExponential(9.0, 2.0), dw.Grid(12)),
        (
            dw.Anisotropic(dw.Exponential(sigma=2.0), (5.0, 1.0), 0.6) + dw.Nugget(0.5),
            dw.Grid((4, 5), (1.0, 0.6), np.arange(20).reshape(4, 5) % 7 > 0),
        ),
        (dw.Matern(1.0, 2.0, 1.5), dw.Grid((2, 3, 3))),
    ],
)
def test_draws_have_the_kernels_covariance(kernel, grid):
    draws = dw.simulate(kernel, grid, key=0, num=COUNT).reshape(COUNT, -1)
    observed = np.ravel(grid.mask)
    assert np.isnan(draws[:, ~observed]).all()
    draws, exact = draws[:, observed], dense.covariance(kernel, grid)[np.ix_(observed, observed)]
    errors = np.sqrt((exact**2 + np.outer(np.diag(exact), np.diag(exact))) / COUNT)
    assert np.abs((draws.T @ draws / COUNT - exact) / errors).max() < 4.5
    # The two fields of one FFT are independent, and the tails are Gaussian.
    assert abs(np.corrcoef(draws[::2, 0], draws[1::2, 0])[0, 1]) < 4 / np.sqrt(COUNT / 2)
    assert abs(np.mean(draws[:, 0] ** 4) / exact[0, 0] ** 2 - 3) < 4 * np.sqrt(96 / COUNT)


def test_a_key_gives_the_same_fields_however_it_is_called():
    kernel, grid = dw.Exponential(1.0, 2.0), dw.Grid(12)
    several = dw.simulate(kernel, grid, key=3, num=5)
    assert several.shape == (5, 12)
    for key in (jax.random.key(3), jax.random.PRNGKey(3)):
        np.testing.assert_allclose(dw.simulate(kernel, grid, key=key), several[0], atol=1e-12)
    compiled = jax.jit(lambda key: dw.simulate(kernel, grid, key=key))
    np.testing.assert_allclose(compiled(jax.random.key(3)), several[0], atol=1e-12)


def test_too_many_fields_are_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"needs about .* GiB"):
        dw.simulate(dw.Exponential(1.0, 1.0), dw.Grid((4096, 4096)), key=0, num=10**6)
