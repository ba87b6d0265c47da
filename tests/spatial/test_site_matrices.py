import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dwjax as dw
from dwjax.data.sites import Sites
from dwjax.spatial.covariances import lower_matrices
from tests.dense_points import clustered, matern_3_2

PLACES = clustered(300)
ONE = dw.Matern(0.2, 3.0, 1.5), [3.0], [[1.0]]
TWO = dw.Coregional(dw.Matern(0.2, nu=1.5), (3.0, 50.0), -0.4), [3.0, 50.0], [[1, -0.4], [-0.4, 1]]


@pytest.mark.parametrize(("kernel", "sds", "correlations"), [ONE, TWO])
def test_sets_of_any_size_get_their_dense_correlations(kernel, sds, correlations):
    """Some end within a tile or on its edge, and the largest needs several calls."""
    dense = np.kron(correlations, matern_3_2(cdist(PLACES, PLACES), 0.2, 1.0))
    generator = np.random.default_rng(0)
    sets = [generator.integers(len(dense), size=size) for size in (1, 32, 0, 33, 1300, 7, 400)]
    matrices = lower_matrices(kernel, Sites(PLACES, False), np.array(sds), iter(sets))
    for values, matrix in zip(sets, matrices, strict=True):
        expected = np.tril(dense[np.ix_(values, values)])
        np.testing.assert_allclose(np.tril(matrix), expected, atol=1e-13)
