"""Plots of scattered stations and of regions."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import dwjax as dw

RNG = np.random.default_rng(0)
PLACES = RNG.uniform(0, [30, 10], (40, 2))
KERNEL = dw.Exponential(5.0, 1.0) + dw.Nugget(0.5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_map_of_stations_keeps_its_shape_on_the_ground():
    values = RNG.normal(size=40)
    assert dw.plot.field(dw.Points(PLACES, values))[0].get_aspect() == 1
    at_sixty_north = PLACES - PLACES.mean(0) + [0, 60]
    ax = dw.plot.field(dw.Points(at_sixty_north, values, geographic=True))[0]
    assert ax.get_aspect() == pytest.approx(2)


@pytest.mark.parametrize("most", [6, 200])
def test_each_bin_holds_equally_many_whole_numbers(most):
    counts = np.linspace(0, most, 40).round()
    bars = dw.plot.field(dw.Points(PLACES, counts))[1].patches
    assert all(bar.get_x() % 1 == 0.5 and bar.get_width() % 1 == 0 for bar in bars)
    assert sum(bar.get_height() for bar in bars) == 40


def test_a_binomial_is_shown_as_proportions_and_its_sd_over_its_own_range():
    trials = RNG.integers(10, 90, 40)
    successes = RNG.binomial(trials, 0.3)
    options = {"family": dw.Binomial(trials), "at": PLACES + 0.5}
    prediction = dw.predict(dw.Points(PLACES, successes), KERNEL, **options)
    data, _, sd, *_ = (ax.collections[0] for ax in dw.plot.prediction(prediction))
    np.testing.assert_allclose(np.sort(data.get_array()), np.sort(successes / trials))
    assert sd.get_clim() == pytest.approx((prediction.sd.min(), prediction.sd.max()))


def test_every_region_has_its_label():
    at = RNG.uniform(0, [30, 10], (90, 2))
    prediction = dw.predict(dw.Points(PLACES, RNG.normal(size=40)), KERNEL, at=at)
    [ax] = dw.plot.averages(prediction.average(np.arange(90), accuracy=0.1))
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, range(90)))
