"""The checks that `infer` makes: each defect is named, and a right model is left alone."""

import itertools
import re

import numpy as np
import pytest
from scipy import ndimage, stats

import dwjax as dw
from dwjax.inference.checks.checks import check_fit
from dwjax.inference.checks.structure import LagCovariances, second_difference
from dwjax.spatial.lag_table import lag_table
from tests import cases, dense

pytestmark = pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
GRID = dw.Grid((96, 96), mask=np.hypot(*np.indices((96, 96)) - 30) > 12)


def drawn(kernel, key=0):
    return dw.simulate(kernel, GRID, key=key)


def findings(values, robust=False):
    fit = dw.fit(dw.DebiasedWhittle(values, prewhiten=True), dw.Matern() + dw.Nugget())
    return check_fit(fit, robust=robust)


def uneven():
    return drawn(dw.Exponential(2.0, 1.0)) * np.exp(0.6 * np.sin(np.arange(96) / 8))


@pytest.mark.parametrize(
    ("make", "finding"),
    [
        (lambda: np.exp(drawn(dw.Exponential(2.0, 0.6))), "skewed.*`transform=.log"),
        (
            lambda: np.maximum(drawn(dw.Exponential(3.0, 1.0)), 0),
            r"\d+% of the values are exactly 0",
        ),
        (
            lambda: drawn(dw.Anisotropic(dw.Matern(1.0, 1.0, 1.0), (8.0, 4.0), 0.8)),
            r"anisotropic.*\(\d, -\d\).*`Anisotropic",
        ),
        (lambda: drawn(dw.Matern(1.5, 1.0, 2.5) + dw.Exponential(30.0, 3.0)), "second scale"),
        (uneven, 'roughness varies.*adjustment="robust"'),
    ],
    ids=["skew", "pile", "anisotropy", "two scales", "uneven"],
)
def test_each_defect_is_named_with_its_remedy(make, finding):
    assert any(re.search(finding, message) for message in findings(make())[0])


def test_infer_names_an_outlying_cell_and_its_remedy_works():
    values = np.array(cases.field().values)
    values[27, 9] += 40
    with pytest.warns(dw.DwjaxWarning, match=r"cell at \(27, 9\)"):
        posterior = dw.infer(values, dw.Exponential())
    exec(re.search("`(.*)`", posterior.warnings[0])[1], {"np": np, "values": values})
    assert dw.infer(values, dw.Exponential()).warnings == ()


def test_unevenness_that_the_adjustment_allows_for_is_a_note():
    problems, [note] = findings(uneven(), robust=True)
    assert "roughness varies" in note
    assert not any("roughness" in message for message in problems)


def test_a_right_model_is_seldom_doubted():
    count = 40
    fields = dw.simulate(dw.Exponential(**cases.TRUTH), cases.grid(), key=2, num=count)
    fits = (dw.fit(dw.DebiasedWhittle(x, prewhiten=True), dw.Exponential()) for x in fields)
    assert sum(bool(check_fit(fit, robust=False)[0]) for fit in fits) <= stats.binom(
        count, 0.02
    ).isf(1e-3)


def test_a_large_grid_is_not_condemned_for_a_trifle():
    noise = np.random.default_rng(0).normal(size=(400, 400))
    slight, strong = (ndimage.gaussian_filter(noise, (1.0, blur)) for blur in (1.04, 1.3))
    fit = dw.fit(
        dw.DebiasedWhittle(slight, prewhiten=True), dw.SquaredExponential() + dw.Nugget(1e-6)
    )
    assert check_fit(fit, robust=False) == ([], [])
    fit = dw.fit(dw.DebiasedWhittle(strong, prewhiten=True), fit.space.template)
    assert "anisotropic" in check_fit(fit, robust=False)[0][0]


def test_the_variance_of_a_mean_square_is_the_dense_one():
    kernel, grid = dw.Anisotropic(dw.Exponential(1.0, 2.0), (2.0, 1.0), 0.5), dw.Grid((31, 31))
    model = LagCovariances.of(np.asarray(lag_table(kernel, grid.shape, grid.spacing)))
    filters = [second_difference(np.array(lag)) for lag in ([2, 0], [1, -1])]
    covariance = dense.covariance(kernel, grid).reshape(2 * grid.shape)

    def with_the_middle(first, second):
        pairs = itertools.product(
            *(zip(f.offsets, f.coefficients, strict=True) for f in (first, second))
        )
        return sum(
            a * b * np.roll(covariance[15 + s[0], 15 + s[1]], np.negative(t), (0, 1))
            for (s, a), (t, b) in pairs
        )

    variances = [with_the_middle(each, each)[15, 15] for each in filters]
    sums = [[np.sum(with_the_middle(f, g) ** 2) for f in filters] for g in filters]
    np.testing.assert_allclose([model.variance(each) for each in filters], variances)
    np.testing.assert_allclose(
        model.redundancy(filters), sums / np.outer(variances, variances), rtol=1e-4
    )


@pytest.mark.slow
def test_a_real_image_is_found_anisotropic(data_dir):
    problems, _ = findings(dw.read(data_dir / "real" / "MODIS_ARRAY.nc"))
    assert any("anisotropic" in message for message in problems)
