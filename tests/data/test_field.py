import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import windows

import dwjax as dw
from dwjax.whittle.taper import taper_weights
from tests import dense

VALUES = np.random.default_rng(0).normal(size=(6, 7))
GAP = np.random.default_rng(1).random((6, 7)) < 0.2


@pytest.mark.parametrize(
    "make",
    [
        lambda: dw.Field(np.where(GAP, np.nan, VALUES)),
        lambda: dw.Field(jnp.where(GAP, jnp.nan, VALUES)),
        lambda: dw.Field(np.ma.masked_array(VALUES, mask=GAP)),
        lambda: dw.Field(np.where(GAP, np.inf, VALUES), mask=~GAP),
        lambda: dw.Field(VALUES.tolist(), mask=(~GAP).astype(int)),
    ],
)
def test_every_way_to_mark_a_gap_gives_the_same_field(make):
    field = make()
    np.testing.assert_array_equal(field.grid.mask, ~GAP)
    np.testing.assert_array_equal(field.values, np.where(GAP, np.nan, VALUES))


def test_the_input_is_neither_changed_nor_shared():
    values = VALUES.copy()
    field = dw.Field(values, mask=~GAP)
    np.testing.assert_array_equal(values, VALUES)
    values[:] = 0
    np.testing.assert_array_equal(field.values[~GAP], VALUES[~GAP])


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_detrend_leaves_least_squares_residuals(degree):
    field = dw.Field(VALUES, (0.5, 2.0), ~GAP)
    expected = (dense.residual_maker(field.grid, degree) @ VALUES.ravel()).reshape(VALUES.shape)
    np.testing.assert_allclose(
        field.detrend(degree).values, np.where(GAP, np.nan, expected), atol=1e-10
    )


@pytest.mark.parametrize("axis", [0, -1])
def test_covariates_may_be_stacked_first_or_last_and_may_repeat(axis):
    rows, columns = np.indices(VALUES.shape)
    covariates = np.stack([1e6 + rows, columns, 2 * columns, np.ones_like(rows)], axis=axis)
    field = dw.Field(VALUES, mask=~GAP)
    np.testing.assert_allclose(field.detrend(covariates).values, field.detrend(1).values, atol=1e-8)


@pytest.mark.parametrize(("name", "share"), [("hann", 1.0), ("tukey", 0.5), ("tukey:0.2", 0.2)])
def test_tapers_are_scipys_sampled_at_cell_centres(name, share):
    rows, columns = (windows.tukey(2 * size + 1, share)[1::2] for size in (20, 30))
    np.testing.assert_allclose(
        taper_weights(dw.Grid((20, 30)), name), np.outer(rows, columns), atol=1e-12
    )


def test_an_edge_taper_falls_towards_a_gap():
    mask = np.ones((80, 80), bool)
    mask[:, 38:42] = False
    profile = taper_weights(dw.Grid(mask.shape, mask=mask), "edge:0.25")[40]
    np.testing.assert_allclose(
        profile[41:53], np.sin(np.pi / 2 * np.minimum(np.arange(12) / 10, 1)) ** 2
    )


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dw.Field(np.full((3, 3), np.nan)), ValueError, "no observed cells"),
        (lambda: dw.Field([1.0, np.inf]), ValueError, r"infinite, the first at index \(1,\)"),
        (lambda: dw.Field(VALUES, mask=GAP.T), ValueError, "transposing"),
        (lambda: dw.Field(VALUES, mask=VALUES), ValueError, "Weights belong in `taper`"),
        (lambda: dw.Field(VALUES + 1j), TypeError, "real numbers"),
        (lambda: dw.Field("sst.nc"), TypeError, "dwjax.read"),
        (lambda: dw.Field(VALUES, spacing=(1, 2, 3)), ValueError, "one per axis"),
        (lambda: dw.Grid((4, 4), spacing=0), ValueError, "positive"),
        (lambda: dw.Grid((4, 0)), ValueError, "at least 1"),
        (lambda: dw.Field(VALUES).detrend(-1), ValueError, "degree"),
        (lambda: dw.Field(VALUES).detrend(VALUES.T), ValueError, "Covariates have shape"),
        (lambda: dw.Field(VALUES).detrend(np.where(GAP, np.nan, 1)), ValueError, "leave those"),
        (lambda: dw.periodogram(VALUES, "hamming"), ValueError, "Unknown taper"),
        (lambda: dw.periodogram(VALUES, "tukey:2"), ValueError, "Unknown taper"),
        (lambda: dw.periodogram(VALUES, VALUES), ValueError, "not negative"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
