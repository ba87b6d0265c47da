from functools import partial

import jax
import numpy as np
import pytest

from dwjax.spatial.vecchia.conditionals import rows_and_changes, rows_of
from dwjax.spatial.vecchia.small_cholesky import backward, factorise, forward


@pytest.mark.parametrize("unrolled", [False, True])
def test_solves_equal_numpys_and_an_indefinite_matrix_gives_nan(unrolled):
    generator = np.random.default_rng(0)
    roots, right = generator.normal(size=(4, 6, 9)), generator.normal(size=(4, 6, 1))
    matrices = roots @ roots.swapaxes(1, 2)
    lower = np.linalg.cholesky(matrices)
    matrices[3, 4, 4] = 0

    @jax.jit
    def solves(matrices, right):
        factor = factorise(matrices, unrolled)
        return forward(factor, right).T, backward(factor, right).T

    solutions = solves(np.moveaxis(matrices, 0, -1), right[..., 0].T)
    for ours, triangle in zip(solutions, (lower, lower.swapaxes(1, 2)), strict=True):
        np.testing.assert_allclose(ours[:3], np.linalg.solve(triangle, right)[:3, :, 0], 1e-10)
        assert np.isnan(ours[3]).any()


def test_rows_and_their_derivatives_are_the_same_either_way(monkeypatch):
    entries, change = np.random.default_rng(0).uniform(0, 0.2, (2, 6, 4096))
    entries[3:] += 1  # the variances of three points, after their pairs
    unrolled = jax.jit(partial(jax.jvp, rows_of))((entries,), (change,))
    with monkeypatch.context() as patch:
        patch.setattr("dwjax.spatial.vecchia.conditionals._FEW_PATTERNS", 4096)
        looped = jax.jit(partial(jax.jvp, rows_of))((entries,), (change,))
    np.testing.assert_allclose(unrolled, looped, 0, 1e-13)
    rows, moved, _ = jax.jit(rows_and_changes)(entries, change[None], np.ones(4096))
    np.testing.assert_allclose((rows, moved[0]), looped, 0, 1e-13)
