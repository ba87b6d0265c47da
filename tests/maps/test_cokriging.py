import numpy as np
import pytest

import dwjax as dw
from tests import dense_joint
from tests.dense_joint import Delayed

SHAPE = (13, 15)
SIGNAL = dw.Coregional(dw.Exponential(4.0), (1.5, 0.4), -0.9)
NOISY = SIGNAL + dw.Nugget((0.1, 0.01))


def cloudy(count):
    masks = np.random.default_rng(0).random((count, *SHAPE)) > 0.1
    masks[0, 2:9, 3:10] = masks[1, 6:12, 8:] = False
    return [dw.Grid(SHAPE, mask=mask) for mask in masks]


def stacked(prediction, name):
    return np.stack([getattr(own, name) for own in prediction.values()], axis=-1 - len(SHAPE))


THREE = dw.MultivariateMatern(2.0, (1.0, 2.0, 0.5), (0.5, 0.7, 1.5), (0.8, -0.3, 0.1))
CASES = {
    "own kernel": (Delayed(3.0, -0.8), None, (1, None)),
    "latent": (NOISY, SIGNAL, (0, 1)),
    "three": (THREE, None, (0, 0, 0)),
}


@pytest.mark.parametrize(("kernel", "signal", "degrees"), CASES.values(), ids=CASES)
def test_cokriging_equals_the_dense_solution(kernel, signal, degrees):
    fields, count = dense_joint.draw(kernel, cloudy(len(degrees))), 200
    trend, target = dict(zip(fields, degrees, strict=True)), "latent" if signal else "observation"
    found = dw.predict(fields, kernel, trend=trend, target=target, num_draws=count)
    mean, covariance = dense_joint.cokrige(kernel, fields, degrees, signal)
    np.testing.assert_allclose(stacked(found, "mean").ravel(), mean, 0, 1e-6)

    unknown = np.diag(covariance) > 1e-9
    ratios = stacked(found, "sd").ravel()[unknown] / np.sqrt(np.diag(covariance)[unknown])
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 1e-6
    # Jointly over the cells and the variables, the whitened errors are independent normals.
    errors = (stacked(found, "draws").reshape(count, -1) - mean)[:, unknown]
    white = np.linalg.solve(np.linalg.cholesky(covariance[unknown][:, unknown]), errors.T)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)


def test_swapping_or_rescaling_the_variables_changes_nothing_else():
    fields, options = dense_joint.draw(NOISY, cloudy(2)), {"target": "latent"}
    plain = dw.predict(fields, NOISY, trend={"a": 0, "b": 1}, **options)
    changed = dw.predict(
        dw.Fields({"b": fields["b"].values * 1e6, "a": fields["a"]}),
        dw.Coregional(dw.Exponential(4.0), (0.4e6, 1.5), -0.9) + dw.Nugget((0.01e12, 0.1)),
        trend={"a": 0, "b": 1},
        **options,
    )
    for name, factor in {"a": 1, "b": 1e6}.items():
        np.testing.assert_allclose(changed[name].mean / factor, plain[name].mean, 0, 1e-6)
        ratios = changed[name].sd / factor / plain[name].sd
        assert np.sqrt(np.mean((ratios - 1) ** 2)) < 1e-6


def test_other_places_get_what_the_same_cells_get_as_gaps():
    fields, gaps = dense_joint.draw(NOISY, cloudy(2)), [[7, 8], [8, 9]]
    whole = dw.predict(fields, NOISY, trend={"a": 0, "b": 1})
    found = dw.predict(fields, NOISY, trend={"a": 0, "b": 1}, at=np.array(gaps, float))
    for name in fields:
        np.testing.assert_allclose(found[name].mean, whole[name].mean[*np.transpose(gaps)], 0, 1e-6)
        np.testing.assert_allclose(found[name].sd, whole[name].sd[*np.transpose(gaps)], 1e-6)


def test_each_variable_can_have_its_own_region():
    fields, left = dense_joint.draw(NOISY, cloudy(2)), np.indices(SHAPE)[1] < 7
    found = dw.predict(fields, NOISY, trend=[0, 1], target="latent", region={"b": ~left, "a": left})
    assert np.array_equal(np.isfinite(stacked(found, "mean")), [left, ~left])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: dw.predict(f, dw.Exponential(3.0, 1.0)), "Coregional"),
        (lambda f: dw.predict(f["a"], SIGNAL), "dwjax.Fields"),
        (lambda f: dw.predict(f, THREE), "for 3 variable"),
        (lambda f: dw.predict(f, SIGNAL, trend={"a": 1}), "one for each variable"),
        (lambda f: dw.cross_validate(f, {"k": SIGNAL}), "takes one variable"),
        (lambda f: dw.Vecchia(f), "takes one variable"),
        (lambda f: dw.Whittle(f), "takes one variable"),
    ],
)
def test_calls_that_do_not_fit_the_variables_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(dense_joint.draw(SIGNAL, cloudy(2)))
