import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import dwjax as dw
from dwjax.data.comovement import drift
from dwjax.inference.summary import parameter_units
from tests import dense


def test_gneitings_formula():
    psi, distance = 1 + (3 / 2) ** 1.4, 5.0
    found = dw.Gneiting(4.0, 1.5, 0.5, 2.0, 0.7, 0.6)([[-3.0, 3.0, 4.0], [0.0, 0.0, 0.0]])
    np.testing.assert_allclose(found, [2.25 / psi * np.exp(-distance / 4 / psi**0.3), 2.25])


@pytest.mark.parametrize("shape", [(8, 12), (5, 5, 6), (4, 3, 3, 3)])
def test_gneiting_is_valid_at_the_edge_of_its_space(shape):
    kernel = dw.Gneiting(1.5, 1.0, 2.5, 1.0, 1.0, 1.0)
    assert np.linalg.eigvalsh(dense.covariance(kernel, dw.Grid(shape)))[0] > 0


def test_an_advected_field_is_most_alike_downstream():
    inner = dw.Anisotropic(dw.Exponential(sigma=1.0), (5.0, 2.0, 2.0))
    found = dw.Advected(inner, (1.5, -0.5))([[2.0, 3.0, -1.0], [2.0, -3.0, 1.0]])
    np.testing.assert_allclose(found, np.exp([-0.4, -np.sqrt(0.16 + 9 + 1)]))


def moving(cells_per_step, shape=(10, 24, 26)):
    """A pattern that is shifted and partly renewed at each step, with no dwjax in it."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(shape[0], 96, 96)), (0, 0.8, 0.8), mode="wrap"
    )
    frames = [noise[0]]
    for fresh in noise[1:]:
        frames.append(
            0.7 * ndimage.shift(frames[-1], cells_per_step, mode="grid-wrap") + 0.7 * fresh
        )
    return np.array(frames)[:, : shape[1], : shape[2]]


@pytest.mark.parametrize("velocity", [(0.4, -1.3), (-6.0, 4.5)])
def test_the_starting_velocity_follows_the_pattern_through_gaps(velocity):
    cube = moving(velocity)
    cube[np.random.default_rng(1).random(cube.shape) < 0.4] = np.nan
    np.testing.assert_allclose(drift(cube[None]), velocity, atol=0.25)  # within the right cell


def labelled(values):
    days = np.datetime64("2020-01-01") + np.arange(len(values)) * np.timedelta64(6, "h")
    y, x = ((step * np.arange(n), {"units": "m"}) for step, n in [(-9e3, 24), (9e3, 26)])
    return xr.DataArray(values, [("time", days), ("y", *y), ("x", *x)])


@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")  # the pattern is no Matérn
def test_the_velocity_is_in_the_datas_units_with_its_sign_stated():
    kernel = dw.Advected(dw.Anisotropic(dw.Matern(nu=1.5), (None, 9e3, 9e3)))
    posterior = dw.infer(labelled(moving((2.0, -1.0))), kernel, num_chains=2)
    for name, truth in {"velocity_0": 2 * 9e3 / 6, "velocity_1": -9e3 / 6}.items():
        draws = posterior.draws[name]
        assert abs(draws.mean() - truth) < 4 * draws.std() < 0.2 * abs(truth)
        assert posterior.ess[name] > 400
    assert parameter_units(posterior.fit)["velocity_0"] == "m / hour"
    assert "A positive velocity_0 moves features towards lower y" in " ".join(posterior.notes)
    assert "velocity_1 moves features towards higher x" in " ".join(posterior.notes)


def test_time_must_come_first():
    cube = labelled(moving((0.0, 0.0))).transpose("y", "x", "time")
    with pytest.raises(ValueError, match="time is axis 2"):
        dw.fit(dw.Vecchia(cube[:6, :6]), dw.Gneiting())
    with pytest.raises(ValueError, match="time is axis 2"):
        dw.predict(cube, dw.Advected(dw.Exponential(1.0, 1.0), (0.0, 0.0)))
    with pytest.raises(ValueError, match=r"velocity=\(None,\)"):
        dw.infer(cube[0], dw.Advected(dw.Exponential()))
    sphere = dw.Points(np.random.default_rng(0).random((30, 3)), np.arange(30.0), geographic=True)
    with pytest.raises(ValueError, match="on the sphere"):
        dw.infer(sphere, dw.Gneiting())
