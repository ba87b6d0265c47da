"""Regions, labels, scores and bad input."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import dwjax as dw
from dwjax.maps.predict import predict
from dwjax.response.scores import gaussian_scores
from tests.maps.dense import SHAPES, gappy_field

KERNEL = dw.Exponential(4.0, 1.5) + dw.Nugget(0.1)
FIELD = gappy_field(2)
GAPS = ~FIELD.grid.mask
WEST = np.indices(SHAPES[2])[1] < 7


def labelled(values):
    coords = {"y": np.arange(12.0)[::-1], "x": 100 + np.arange(15.0)}
    return xr.DataArray(values, coords, ("y", "x"), "height", {"units": "m"})


def test_observed_cells_keep_their_values():
    found = predict(FIELD, KERNEL, num_draws=3)
    assert found.draws.shape == (3, *SHAPES[2])
    assert (found.draws[:, ~GAPS] == FIELD.values[~GAPS][None]).all()
    assert (found.mean[~GAPS] == FIELD.values[~GAPS]).all()
    assert ((found.sd > 0) == GAPS).all()
    assert f"{GAPS.sum()} missing cells filled, 3 draws" in repr(found)


def test_a_field_without_gaps_comes_back_as_it_is():
    found = predict(np.ones(SHAPES[2]), KERNEL)
    assert (found.draws == 1).all()
    assert "0 missing cells" in repr(found)


def test_a_region_selects_cells_and_still_uses_all_the_data():
    whole, part = predict(FIELD, KERNEL), predict(FIELD, KERNEL, region=WEST)
    for name in ("mean", "sd"):
        expected = np.where(WEST, getattr(whole, name), np.nan)
        np.testing.assert_allclose(getattr(part, name), expected)
    assert np.all(np.isfinite(part.draws) == WEST)


def test_labels_are_kept_and_a_labelled_region_is_matched_by_name(tmp_path):
    array = labelled(FIELD.values)
    region = labelled(WEST).T.sortby("y")
    found = predict(array, KERNEL, region=region, num_draws=2)
    assert (np.isnan(found.mean) == ~WEST).all()
    found.to_xarray().to_netcdf(tmp_path / "filled.nc")
    dataset = xr.load_dataset(tmp_path / "filled.nc")
    assert dataset["draws"].dims == ("draw", "y", "x")
    assert dataset["sd"].attrs["units"] == "m"
    assert dataset.attrs["iterations"] == found.iterations
    xr.testing.assert_equal(dataset["mean"], labelled(found.mean))


def test_scores_use_only_held_out_cells():
    found = predict(labelled(FIELD.values), KERNEL, region=WEST)
    truth = np.where(GAPS & WEST, found.mean + 0.5, 1e6)
    truth[tuple(np.argwhere(GAPS & WEST)[0])] = np.nan
    assert found.score(truth)["mae"] == pytest.approx(0.5)
    assert found.score(labelled(truth).T) == found.score(truth)
    with pytest.raises(ValueError, match="nothing to score"):
        found.score(FIELD)
    with pytest.raises(ValueError, match="level is a probability"):
        found.score(truth, level=95)


def test_scores_follow_their_definitions():
    errors, sds = np.array([0.3, -4.0]), np.array([1.0, 1.5])
    crps = [
        integrate.quad(lambda x, sd=sd: stats.norm.cdf(x / sd) ** 2, -np.inf, error)[0]
        + integrate.quad(lambda x, sd=sd: stats.norm.sf(x / sd) ** 2, error, np.inf)[0]
        for error, sd in zip(errors, sds, strict=True)
    ]
    lower, upper = stats.norm.interval(0.9, scale=sds)
    assert gaussian_scores(errors, sds, 0.9) == pytest.approx(
        {
            "mae": 2.15,
            "rmse": np.sqrt(16.09 / 2),
            "crps": np.mean(crps),
            "interval_score": np.mean(upper - lower) + 20 * (lower[1] + 4) / 2,
            "coverage": 0.5,
        }
    )


def test_covariates_may_be_missing_outside_the_region():
    covariate = np.where(
        GAPS & ~WEST, np.nan, np.random.default_rng(0).normal(size=(2, *SHAPES[2]))
    )
    assert np.isfinite(predict(FIELD, KERNEL, trend=covariate, region=WEST).sd[WEST]).all()
    with pytest.raises(ValueError, match="leave those cells out with `region`"):
        predict(FIELD, KERNEL, trend=covariate)


def test_a_zero_mean_that_the_data_contradict_is_reported():
    with pytest.warns(dw.DwjaxWarning, match="fitted to detrended data"):
        predict(FIELD, KERNEL, trend=None)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"posterior_or_kernel": dw.Exponential(3.0)}, ValueError, "no value for sigma"),
        ({"posterior_or_kernel": dw.Exponential}, TypeError, "not its class"),
        ({"posterior_or_kernel": {"rho": 1.0}}, TypeError, "a Posterior, a Fit or a kernel"),
        ({"posterior_or_kernel": dw.Nugget(1.0), "target": "latent"}, ValueError, "all noise"),
        ({"target": "noisy"}, ValueError, '"observation" or "latent"'),
        ({"num_draws": -1}, ValueError, "num_draws must be a whole number"),
        ({"num_draws": 10**12}, MemoryError, "fewer draws"),
        ({"region": WEST.T}, ValueError, "`region` has shape"),
        ({"region": 0.5 * WEST}, ValueError, "must be True at the cells to predict"),
        ({"trend": GAPS * 1.0}, ValueError, "do not determine the trend"),
        ({"field": np.array([1.0, np.nan, 2.0]), "trend": 1}, ValueError, "Too few cells"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        predict(**{"field": FIELD, "posterior_or_kernel": KERNEL} | options)
