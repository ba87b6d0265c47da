"""A remedy is never something that the user has done already."""

import numpy as np
import pytest
from scipy import ndimage

import dwjax as dw
from dwjax.inference.advice import fit_problems, smoother_kernel
from dwjax.inference.optimize import Optimum, Search
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import Scoring
from tests import cases


def advice(kernel, name=None, side=0, converged=True):
    space = ParameterSpace(kernel)
    at_bound, ones = np.array(space.names) == name, np.ones(len(space.names))
    optimum = Optimum(
        side * at_bound * ones, Scoring(0.0, 0 * ones, np.diag(9 * ones)), converged, at_bound
    )
    return " ".join(fit_problems(space, Search(0 * ones, -ones, ones), optimum)[0])


@pytest.mark.parametrize(
    ("text", "said", "unsaid"),
    [
        (advice(dw.Matern(), "rho", 1), "raise `trend`", "white noise"),
        (advice(dw.Matern(), "rho", -1), "white noise", "trend"),
        (advice(dw.Matern(), "nu", 1), "SquaredExponential", "Noise"),
        (advice(dw.Matern(), "nu", -1), "add a Nugget", "SquaredExponential"),
        (advice(dw.Matern() + dw.Nugget(), "nu", -1), "Fix", "Nugget"),
        (advice(dw.Matern() + dw.Nugget(), "nugget", 1), "Fix", "near zero"),
        (advice(dw.Matern(), converged=False), "add a small Nugget", "larger"),
        (advice(dw.Matern() + dw.Nugget(1e-9), converged=False), "larger value", "add"),
        (smoother_kernel(dw.Exponential() + dw.Nugget()), "free ν", "already"),
        (smoother_kernel(dw.SquaredExponential() + dw.Nugget()), "Leave out", "smoother"),
    ],
    ids=range(10),
)
def test_advice_fits_the_case(text, said, unsaid):
    assert said in text
    assert unsaid not in text


@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_a_blurred_field_is_not_told_to_free_a_smoothness_that_is_free():
    rough = dw.simulate(dw.Exponential(8.0, 1.0), dw.Grid(cases.SHAPE), key=0)
    blurred = ndimage.gaussian_filter(rough, 0.8)
    fit = dw.fit(dw.DebiasedWhittle(blurred, taper="hann"), dw.Matern() + dw.Nugget())
    [message] = [text for text in dw.adjust(fit).warnings if "smoother than" in text]
    assert "free ν" not in message
