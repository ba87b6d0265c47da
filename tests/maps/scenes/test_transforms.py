"""Tiles with transforms: their bounds, their joins, and the further maps."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dwjax as dw
from dwjax.maps.back_transform import back_transformed
from dwjax.maps.ensemble import Ensemble, Joint
from dwjax.maps.scenes import options as tiles
from dwjax.response.transforms import Transform
from tests.maps.scenes.stand_in import cloudy, nearest_value

SMALL_CLOUDS = cloudy((64, 64), hole=np.s_[28:36, 10:54])


def scene(values):
    return xr.DataArray(values, dims=("y", "x"))


def standard_lognormal(field, **options):
    """A stand-in for `fill` that says the same of every gap."""
    zeros = field.with_values(0 * field.values)
    found = nearest_value(zeros, **options)
    gaps = ~field.mask & options["region"]
    ensemble = Ensemble(None, (), found.mean[None, gaps], found.sd[None, gaps], None, 0)
    found = replace(found, joint=Joint(ensemble, slice(None), gaps))
    return back_transformed(found, field, Transform("power"))


def test_skewed_draws_have_the_same_distribution_where_tiles_overlap(fills, monkeypatch):
    monkeypatch.setattr(tiles, "fill_by_recipe", standard_lognormal)
    options = {"tile": 32, "transform": "log", "num_draws": 50, "quantiles": 0.9, "thresholds": 2}
    found = dw.fill_scene(scene(SMALL_CLOUDS), **options).compute()
    gaps, exact = np.isnan(SMALL_CLOUDS), stats.lognorm(1)
    gaps[:, np.r_[:10, 54:64]] = gaps[np.r_[:28, 36:64]] = False  # leaving those along a join
    assert stats.kstest(found["draws"].values[:, gaps].ravel(), exact.cdf).pvalue > 1e-5
    expected = {"mean": exact.mean(), "quantile_0.9": exact.ppf(0.9), "exceedance_2": exact.sf(2)}
    for name, value in expected.items():
        np.testing.assert_allclose(found[name].values[gaps], value)
    observed = ~np.isnan(SMALL_CLOUDS)
    np.testing.assert_equal(found["quantile_0.9"].values[observed], SMALL_CLOUDS[observed])
    assert (found["exceedance_2"].values[observed] == 1).all()
    dw.fill_scene(scene(SMALL_CLOUDS), "out.nc", **options)
    xr.testing.assert_allclose(xr.load_dataset("out.nc")[list(found)], found)


@pytest.mark.parametrize("lowest", [0, -1])
def test_a_bound_holds_only_if_the_whole_scene_respects_it(fills, lowest):
    values = np.clip((cloudy() - 100) / 10 + 0.5, 0, 1)
    values[tuple(np.argwhere(values == 0)[0])] = lowest
    draws = dw.fill_scene(scene(values), tile=32, num_draws=2)["draws"].values
    assert draws.max() == 1
    assert np.all(draws[np.abs(draws - 1) < 1e-12] == 1)
    assert draws.min() == 0 if lowest == 0 else draws.min() < -1


def test_values_outside_the_domain_are_an_error(fills):
    with pytest.raises(ValueError, match="needs values above 0"):
        dw.fill_scene(scene(SMALL_CLOUDS - 100), "out.nc", tile=32, transform="log")
    with pytest.raises(ValueError, match="or a Box-Cox power"):
        dw.fill_scene(scene(SMALL_CLOUDS), transform="sqrt")
