"""Values such as "<0.5", from any source, through to a map."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dwjax as dw
from dwjax._runtime.checks import withholding_warnings

CELLS = ["<0.5", "1.25", "> 100", "0.5", "≤0.25", "7.5"]
VALUES, SIDES = [0.5, 1.25, 100, 0.5, 0.25, 7.5], [-1, 0, 1, 0, -1, 0]


def table(cells=CELLS):
    return pd.DataFrame({"x": np.arange(6.0), "y": np.arange(6.0) ** 2, "arsenic": cells})


def as_layer(frame):
    geometry = geopandas.points_from_xy(frame.pop("x"), frame.pop("y"), crs=32632)
    return geopandas.GeoDataFrame(frame, geometry=geometry)


def written(path, write):
    write(path)
    return path


SOURCES = {
    "frame": lambda frame, _: frame,
    "csv": lambda frame, at: written(at / "a.csv", lambda p: frame.to_csv(p, index=False)),
    "decimal commas": lambda frame, at: written(
        at / "a.csv",
        lambda p: p.write_text(frame.to_csv(index=False, sep=";").replace(".", ","), "utf-8"),
    ),
    "geopackage": lambda frame, at: written(at / "a.gpkg", as_layer(frame).to_file),
    "parquet": lambda frame, at: written(at / "a.parquet", frame.to_parquet),
    "dataset": lambda frame, _: xr.Dataset({k: ("well", list(v)) for k, v in frame.items()}),
}


@pytest.mark.parametrize("source", SOURCES)
def test_limits_are_read_as_censored(source, tmp_path):
    points = dw.read_points(SOURCES[source](table(), tmp_path))
    np.testing.assert_array_equal(points.values, VALUES)
    np.testing.assert_array_equal(points.censored, SIDES)
    np.testing.assert_array_equal(dw.read_points(points.to_xarray()).censored, SIDES)


@pytest.mark.parametrize("source", ["frame", "csv", "geopackage"])
@pytest.mark.parametrize("word", ["ND", "n.d.", "<LOD", "BDL"])
def test_a_non_detect_with_no_limit_is_told_to_give_one(source, word, tmp_path):
    with pytest.raises(ValueError, match=r'Write the limit of detection.*"<0\.5"'):
        dw.read_points(SOURCES[source](table([*CELLS[:3], word, *CELLS[4:]]), tmp_path))


def test_no_column_is_taken_in_silence_while_another_may_be_meant():
    with pytest.raises(ValueError, match=r"several variables.*'arsenic', 'well'"):
        dw.read_points(as_layer(table().assign(well=range(6))))
    as_text = table(list(map(str, VALUES))).assign(well=range(6))
    with pytest.warns(dw.DwjaxWarning, match="taken from 'well', though 'arsenic'"):
        dw.read_points(as_text)
    keyed = table(VALUES).assign(well=list("123456"), state=["ND", "SD"] * 3)
    assert dw.read_points(keyed).labels.name == "arsenic"


def test_steps_that_would_take_a_limit_for_a_value_refuse_it():
    points = dw.read_points(table())
    for step in (dw.Vecchia, dw.Gaussian, lambda x: dw.krige(dw.Exponential(1.0, 1.0), x, x)):
        with pytest.raises(ValueError, match="3 of these are limits"):
            step(points)
    for family in (dw.Poisson(), dw.Censored(lower=0.5)):
        with pytest.raises(ValueError, match="does not treat them so"):
            dw.infer(points, dw.Exponential(), family=family)
    with pytest.raises(ValueError, match="only the values that are mapped can be limits"):
        dw.read_points(table().assign(lead=VALUES), "lead", errors="arsenic")


def test_infer_and_fill_censor_by_themselves_and_say_so():
    places = np.random.default_rng(0).uniform(0, 20, (160, 2))
    kernel = dw.Exponential(4.0, 1.0) + dw.Nugget(0.05)
    amounts = np.exp(np.asarray(dw.simulate(kernel, dw.Points(places, np.zeros(160)), key=0)))
    limit = round(np.quantile(amounts, 0.3), 2)
    cells = [f"<{limit}" if x < limit else str(x) for x in amounts[:100]]
    frame = pd.DataFrame({"x": places[:100, 0], "y": places[:100, 1], "arsenic": cells})
    by_hand = dw.Points(places[:100], np.maximum(amounts[:100], limit))

    posterior = dw.infer(frame, dw.Exponential(), transform="log")
    assert any("censored at their limits" in note for note in posterior.notes)
    expected = dw.infer(by_hand, dw.Exponential(), transform="log", family=dw.Censored(limit))
    assert posterior.fit.params == pytest.approx(expected.fit.params, rel=1e-4)

    with withholding_warnings():
        filled = dw.fill(dw.read_points(frame), at=places[100:])
    assert "Censored" in repr(filled)
    # The share of 60 correlated places has a standard error of about 0.07.
    assert 1 - filled.exceedance(limit).mean() == pytest.approx(np.mean(amounts < limit), abs=0.15)
    assert 0 < filled.quantile(0.05).min() < limit


def test_directions_get_a_warning():
    values = np.random.default_rng(0).uniform(0, 360, (5, 6))
    with pytest.warns(dw.DwjaxWarning, match="eastward and northward components"):
        dw.Field(xr.DataArray(values, attrs={"standard_name": "wind_from_direction"}))
