"""The checks at scattered places: each defect is named, in words that suit the call."""

import re
import shlex

import numpy as np
import pytest
from scipy import stats

import dwjax as dw
from dwjax._runtime.remedies import calling, remedy
from dwjax.cli.arguments import parser
from dwjax.cli.expressions import parse_kernel
from dwjax.inference.checks.checks import check_fit, outlier_warnings
from dwjax.inference.checks.score_tests import normal_deviate
from dwjax.inference.checks.suggestions import anisotropic_kernel, richer_kernel
from dwjax.inference.fit import fit_quietly
from dwjax.kernels.parameters import free_parameters

KERNEL = dw.Exponential() + dw.Nugget()
PLACES = np.random.default_rng(0).uniform(0, 100, (200, 2))


def drawn(correlation, places=PLACES, stretch=(1, 1), nugget=0.01, seed=1):
    distances = np.linalg.norm((places[:, None] - places) / stretch, axis=-1)
    root = np.linalg.cholesky(correlation(distances) + nugget * np.eye(len(places)))
    return root @ np.random.default_rng(seed).normal(size=len(places))


def rough(distances):
    return np.exp(-distances / 15)


def smooth(distances):
    return (1 + distances / 8) * np.exp(-distances / 8)


def fitted(data):
    return fit_quietly(dw.Vecchia(data), KERNEL, None)


def findings(values, places=PLACES, **options):
    return check_fit(fitted(dw.Points(places, values, **options)), robust=False)[0]


def with_a_slip(values, index=7):
    return np.where(np.arange(len(values)) == index, 10 * values, values)


DEFECTS = {
    "outlier": (lambda: with_a_slip(5 + drawn(rough)), "point at index 7 .*outlying"),
    "skew": (lambda: np.exp(1.2 * drawn(rough, nugget=0.3)), "skewed"),
    "pile": (lambda: np.maximum(drawn(rough), 0), "exactly 0"),
    "anisotropy": (lambda: drawn(rough, stretch=(0.3, 3)), r"anisotropic.* (8\d|9\d|100)° from"),
    "second scale": (lambda: drawn(smooth, nugget=1e-4), "second scale"),
}


@pytest.mark.parametrize("defect", DEFECTS)
def test_each_defect_is_named_and_its_flags_parse(defect):
    make, finding = DEFECTS[defect]
    fit = fitted(dw.Points(PLACES, make()))
    [message] = check_fit(fit, robust=False)[0]
    assert re.search(finding, message)
    assert "robust" not in message  # Vecchia's likelihood has no such adjustment
    with calling("shell"):
        [message] = check_fit(fit, robust=False)[0]
    assert "values[" not in message
    for flags in re.findall("`(.*?)`", message):
        parse_kernel(parser().parse_args(["infer", "x.csv", *shlex.split(flags)]).kernel, 2)


def test_a_slipped_decimal_is_named_by_its_own_row_in_any_unit():
    values = 12 + 2 * drawn(rough, PLACES[:60])
    values[[2, 3]], values[40] = np.nan, values[40] / 10
    for scale in (1, 1e-6):
        points = dw.Points(PLACES[:60], scale * values)
        [message] = outlier_warnings(points, 1, dw.Exponential(9.0, 2.0) + dw.Nugget(2.0))
        assert re.search(rf"index 40 \(\w+ {PLACES[40, 0]:.8g}, \w+ {PLACES[40, 1]:.8g}", message)


def test_an_outlier_among_skewed_values_is_told_from_their_tail():
    values = np.exp(drawn(rough, nugget=0.1))
    values[7] *= 1000
    outlier, skew = findings(values)
    assert "point at index 7 " in outlier
    assert 'transform="log"' in skew


def test_anisotropy_on_the_sphere_is_given_by_the_compass():
    degrees = PLACES / (50, 100) + (179, 60)  # square on the ground, and across the date line
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    [message] = findings(drawn(rough, stretch=(0.3, 3)), degrees, geographic=True)
    assert re.search(r"(8\d|9\d|100)° from east towards north.*project", message)


def test_a_grid_with_few_cells_is_checked_as_points():
    values = np.full((100, 100), np.nan)
    cells = np.unravel_index(np.random.default_rng(0).choice(10_000, 200, False), values.shape)
    values[cells] = with_a_slip(5 + drawn(rough, np.transpose(cells)))
    [message] = outlier_warnings(dw.Field(values), 0, dw.Exponential(9.0, 2.0) + dw.Nugget(2.0))
    assert f"cell at ({cells[0][7]}, {cells[1][7]})" in message


@pytest.mark.slow
def test_a_right_model_is_seldom_doubted():
    count = 20
    doubted = sum(bool(findings(drawn(rough, seed=seed))) for seed in range(count))
    assert doubted <= stats.binom(count, 0.05).isf(0.01)


@pytest.mark.parametrize(("few", "many"), [(1, 10), (3, 50), (40, 200)])
def test_the_tail_of_a_quadratic_form_is_that_of_the_f_distribution(few, many):
    limit = stats.f(few, many).isf(1e-3)
    weights = np.repeat([1 / few, -limit / many], [few, many])
    assert stats.norm.sf(normal_deviate(weights)) == pytest.approx(1e-3, rel=0.15)


def test_the_innermost_call_with_a_wording_chooses_the_remedy():
    with calling("shell"), calling("fill"):
        assert remedy("usual", shell="flag", fill="region") == "region"
        assert remedy("usual", shell="flag", fit="likelihood") == "flag"
    assert remedy("usual", shell="flag", fill="region") == "usual"


@pytest.mark.parametrize(
    ("template", "ndim", "count"),
    [
        (dw.Anisotropic(dw.Matern(nu=1.5)) + dw.Nugget(), 2, 1),
        (dw.Anisotropic(dw.Matern(), angle=0), 2, 1),
        (dw.Gneiting(), 3, 1),
        (dw.Coregional(dw.Exponential(), (None,) * 3) + dw.Nugget((None,) * 3), 2, 3),
    ],
)
def test_a_suggested_kernel_is_the_same_in_python_and_in_the_shell(template, ndim, count):
    for suggest in (anisotropic_kernel, richer_kernel):
        codes = re.findall("`(.*?)`", suggest(template, ndim))
        with calling("shell"):
            texts = re.findall('`--kernel "(.*?)"`', suggest(template, ndim))
        assert codes
        for code, text in zip(codes, texts, strict=True):
            in_python = eval(code, vars(dw) | {"kernel": template})
            names = [
                sorted(p.name for p in free_parameters(kernel))
                for kernel in (in_python, parse_kernel(text, ndim, count))
            ]
            assert names[0] == names[1]
