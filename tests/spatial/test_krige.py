"""`krige` against the bordered system of universal kriging, and against differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dwjax as dw

RNG = np.random.default_rng(0)
PLACES, AT = RNG.uniform(0, 10, (30, 2)), RNG.uniform(-1, 11, (7, 2))
VALUES, ERRORS = RNG.normal(3, 1, 30), RNG.uniform(0, 0.5, 30)
NUGGET = 0.1
KERNEL = dw.Matern(3.0, 1.2, 1.5) + dw.Nugget(NUGGET)


def matern(first, second):
    z = np.sqrt(3) * np.linalg.norm(first[:, None] - second[None], axis=-1) / 3.0
    return 1.2**2 * (1 + z) * np.exp(-z)


def bordered(places, values, at, degree, errors=0.0, signal=matern):
    def columns(rows):
        powers = itertools.product(range(degree + 1), repeat=rows.shape[1])
        terms = [np.prod(rows**power, axis=1) for power in powers if sum(power) <= degree]
        return np.reshape(terms, (len(terms), len(rows)))

    degree = -1 if degree is None else degree
    covariance = signal(places, places) + np.eye(len(places)) * (NUGGET + errors**2)
    trend, right = columns(places), np.vstack([signal(places, at), columns(at)])
    system = np.block([[covariance, trend.T], [trend, np.zeros((len(trend),) * 2)]])
    weights = np.linalg.solve(system, right)
    return values @ weights[: len(places)], 1.2**2 + NUGGET - np.sum(weights * right, axis=0)


@pytest.mark.parametrize("trend", [None, 0, 2])
def test_it_is_universal_kriging_with_gaps_and_errors_whether_or_not_they_are_traced(trend):
    values, at = np.where(np.arange(30) % 9 == 0, np.nan, VALUES), np.vstack([AT, PLACES[1]])
    seen, points = ~np.isnan(values), dw.Points(PLACES, values, errors=ERRORS)
    expected = bordered(PLACES[seen], values[seen], at, trend, ERRORS[seen])
    np.testing.assert_allclose(dw.krige(KERNEL, points, at, trend=trend), expected, rtol=1e-8)
    traced = jax.jit(lambda *arguments: dw.krige(*arguments, trend=trend))
    np.testing.assert_allclose(traced(KERNEL, points, at), expected, rtol=1e-8)


def test_a_field_is_kriged_at_rows_or_on_a_grid():
    field = dw.Field(np.where(np.eye(5, 6), np.nan, VALUES.reshape(5, 6)), spacing=(2.0, 1.5))
    cells, seen = np.indices((5, 6)).reshape(2, -1).T * [2.0, 1.5], field.mask.ravel()
    expected = bordered(cells[seen], VALUES[seen], cells, 0)
    np.testing.assert_allclose(dw.krige(KERNEL, field, field), np.reshape(expected, (2, 5, 6)))
    np.testing.assert_allclose(jax.jit(dw.krige)(KERNEL, field, cells), expected)


def test_on_the_sphere_distances_are_chords():
    def on_sphere(degrees):
        longitude, latitude = np.radians(degrees).T
        ring = np.cos(latitude)
        return 6371 * np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]

    places, at = 8 * PLACES + [140, -20], 8 * AT + [140, -20]
    kernel = dw.Matern(3000.0, 1.2, 1.5) + dw.Nugget(NUGGET)
    expected = bordered(on_sphere(places) / 1000, VALUES, on_sphere(at) / 1000, 0)
    np.testing.assert_allclose(
        dw.krige(kernel, dw.Points(places, VALUES, geographic=True), at), expected
    )


@pytest.mark.parametrize("geographic", [False, True])
def test_its_gradients_agree_with_differences(geographic):
    @jax.jit
    def summary(logs, places, values, at):
        rho, sigma, nugget = jnp.exp(logs)
        kernel = dw.Matern(rho * (100 if geographic else 1), sigma, 1.5) + dw.Nugget(nugget)
        mean, variance = dw.krige(kernel, dw.Points(places, values, geographic=geographic), at)
        return jnp.sum(mean * jnp.sqrt(variance))

    # One place is that of a datum, where a distance has no derivative.
    arguments = np.log([3.0, 1.2, NUGGET]), PLACES, VALUES, np.vstack([AT, PLACES[1]])
    gradients = jax.jit(jax.grad(summary, (0, 1, 2, 3)))(*arguments)
    for index, gradient in enumerate(gradients):
        step = 1e-5 * np.random.default_rng(index).normal(size=gradient.shape)
        ahead, behind = (
            summary(*(x + sign * step if i == index else x for i, x in enumerate(arguments)))
            for sign in (1, -1)
        )
        assert np.sum(gradient * step) == pytest.approx(float(ahead - behind) / 2, rel=1e-5)


def test_what_it_cannot_do_is_refused():
    points = dw.Points(PLACES, VALUES)
    with pytest.raises(TypeError, match=r"use dwjax\.predict"):
        dw.krige(KERNEL, points, AT, trend=VALUES)
    with pytest.raises(ValueError, match="a row of 2 coordinates"):
        dw.krige(KERNEL, points, AT[0])
    with pytest.raises(ValueError, match="converts none"):
        dw.krige(KERNEL, points, dw.Points(AT, np.zeros(7), geographic=True))
    with pytest.raises(ValueError, match="the limit is 10,000"):
        dw.krige(KERNEL, RNG.normal(size=(101, 100)), AT)
    with pytest.raises(ValueError, match="Locations are repeated"):
        dw.krige(dw.Exponential(3.0, 1.0), dw.Points(PLACES[[0, 1, 0]], VALUES[:3]), AT)
