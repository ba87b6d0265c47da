"""Embeddings hold the covariance of the grid, and those to draw from are valid or say so."""

import jax.numpy as jnp
import numpy as np
import pytest

import dwjax as dw
from dwjax.spatial import embedding
from dwjax.spatial.circulant import full_size
from dwjax.spatial.embedding import embed, sampling_embedding, tight_size


class Box(dw.Kernel):
    """Not positive definite, so that no embedding is valid."""

    def covariance(self, lags):
        return 1.0 * (jnp.abs(lags).max(-1) < 3)


def largest_error(circulant, kernel, grid, floor=-np.inf):
    """Over every lag of the grid, as a share of the variance."""
    axes = [np.arange(1 - size, size) for size in grid.shape]
    lags = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    expected = np.asarray(kernel(lags * np.array(grid.spacing)))
    found = np.fft.irfftn(
        np.maximum(circulant.eigenvalues, floor), circulant.size, range(grid.ndim)
    )[np.ix_(*axes)]
    return np.abs(found - expected).max() / expected.max()


@pytest.mark.parametrize("shape", [(9,), (7, 10), (3, 4, 5)])
def test_the_plain_embedding_is_exact_at_full_size(shape):
    kernel, grid = dw.Exponential(30.0, 2.0), dw.Grid(shape, 0.5)
    assert largest_error(embed(kernel, grid, full_size(shape)), kernel, grid) < 1e-13


def test_a_short_range_keeps_the_tight_plain_embedding():
    kernel, grid = dw.Exponential(1.0, 1.0), dw.Grid((96, 96))
    size = sampling_embedding(kernel, grid).embedding.size
    assert size == tight_size(kernel, grid) == (108, 108)


@pytest.mark.parametrize(
    ("kernel", "shape", "most_per_axis"),
    [
        (dw.Exponential(20.0, 2.0), (16, 20), 3),
        (dw.Exponential(2e3, 2.0), (16, 20), 4.5),
        (dw.Exponential(2e3, 2.0) + dw.Nugget(1e-4), (1, 16, 20), 4.5),
        (dw.Exponential(20.0, 2.0), (6, 7, 8), 5),
        (dw.Anisotropic(dw.Exponential(1.0, 1.0), (60.0, 20.0), 0.5), (16, 20), 6),
        (dw.Matern(20.0, 1.0, 1.5), (16, 20), 6),
        (dw.Matern(100.0, 1.0, 1.5), (50,), 8),
        pytest.param(dw.SquaredExponential(30.0, 1.0), (16, 20), 25, marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_long_ranges_get_a_valid_embedding_of_modest_size(kernel, shape, most_per_axis):
    grid = dw.Grid(shape)
    chosen = sampling_embedding(kernel, grid)
    assert largest_error(chosen.embedding, kernel, grid, floor=0) < 2e-10
    assert not chosen.problems()
    long_axes = np.array(shape) > 1
    growth = np.divide(chosen.embedding.size, shape)[long_axes]
    assert growth.prod() <= most_per_axis ** len(growth)


def test_sizes_come_from_a_short_ladder():
    grid = dw.Grid((16, 20))
    kernels = [dw.Exponential(float(rho), 1.0) for rho in np.geomspace(1, 1e4, 40)]
    assert len({sampling_embedding(k, grid).embedding.size for k in kernels}) <= 5


def test_the_error_that_remains_is_bounded_and_reported(monkeypatch):
    monkeypatch.setattr(embedding, "_MAX_GROWN_CELLS", 2**11)
    kernel, grid = Box(), dw.Grid((8, 8))
    chosen = sampling_embedding(kernel, grid)
    assert largest_error(chosen.embedding, kernel, grid, floor=0) == pytest.approx(chosen.error)
    assert f"off by up to {chosen.error:.2g} of the variance" in chosen.problems()[0]
