"""Every kind of data with every option: the map is that of dense kriging, or the pair is refused.

The manual's table of what goes with what is made from the same list.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import dwjax as dw

SHAPES = {
    "grid": (9, 11),
    "points": (9, 11),
    "sphere": (9, 11),
    "cube": (4, 5, 6),
    "several variables": (9, 11),
    "scene": (9, 11),
}
OPTIONS = ("transform", "family", "errors", "covariates", "at", "region", "target")
# The reason in the manual, and the words in which the error gives it.
REFUSED = {
    ("several variables", "family"): ("a family takes one variable", "takes one variable"),
    ("scene", "errors"): ("tiles cannot use them", "errors, which tiles cannot use"),
    ("scene", "covariates"): ("no tile sees enough to fit them", "no tile sees enough"),
    ("scene", "at"): ("a tile predicts its own cells", "predicts its own cells"),
    ("scene", "target"): ("a tile predicts observations", "predicts observations"),
}

RANGE, SIGMA, NUGGET, CORRELATION, EXPOSURE = 4.0, 1.2, 0.05, 0.6, 1e7
KILOMETRES = 100  # on the sphere, in place of one cell
QUANTILES = ndtr([-2, 2]).tolist()


class Survey(NamedTuple):
    """A simulated Gaussian field, with a row for each variable and a column for each place."""

    kind: str
    places: np.ndarray
    latent: np.ndarray
    observed: np.ndarray

    @classmethod
    def of(cls, kind):
        generator, count = np.random.default_rng(0), 1 + (kind == "several variables")
        places = 1.0 * np.argwhere(np.ones(SHAPES[kind]))
        if kind in ("points", "sphere"):
            places += generator.uniform(0, 0.5, places.shape)
        observed = np.tile(generator.random(len(places)) > 0.25, (count, 1))
        survey = cls(kind, places, None, observed)
        covariance = survey.covariance(places, places) + NUGGET * np.eye(observed.size)
        latent = np.linalg.cholesky(covariance) @ generator.normal(size=observed.size)
        return survey._replace(latent=latent.reshape(count, -1))

    @property
    def is_scattered(self):
        return self.kind in ("points", "sphere")

    def covariance(self, first, second):
        if self.kind == "sphere":
            first, second = (6371 / KILOMETRES * on_the_globe(x) for x in (first, second))
        between = np.where(np.eye(len(self.observed)), 1, CORRELATION)
        return SIGMA**2 * np.kron(between, np.exp(-cdist(first, second) / RANGE))

    def kernel(self):
        if self.kind == "several variables":
            shared = dw.Coregional(dw.Exponential(RANGE), (SIGMA, SIGMA), CORRELATION)
            return shared + dw.Nugget(NUGGET)
        unit = KILOMETRES if self.kind == "sphere" else 1
        return dw.Exponential(RANGE * unit, SIGMA) + dw.Nugget(NUGGET)

    def shaped(self, values):
        """One variable's values, or a covariate, as the data hold them."""
        return values[self.observed[0]] if self.is_scattered else values.reshape(SHAPES[self.kind])

    def data(self, values, errors):
        errors = None if errors is None else self.shaped(errors)
        if self.is_scattered:
            places, geographic = self.places[self.observed[0]], self.kind == "sphere"
            return dw.Points(places, self.shaped(values[0]), errors=errors, geographic=geographic)
        each = [
            dw.Field(self.shaped(x), errors=errors) for x in np.where(self.observed, values, np.nan)
        ]
        return dw.Fields(dict(zip("ab", each, strict=True))) if len(each) > 1 else each[0]

    def kriged(self, values, errors, covariate, targets, covariate_there, nugget):
        """The mean and the sd of universal kriging, with a row for each variable."""
        count, seen = len(values), self.observed.ravel()
        noise = NUGGET + np.tile(0 * values[0] if errors is None else errors**2, count)
        matrix = (self.covariance(self.places, self.places) + np.diag(noise))[np.ix_(seen, seen)]
        columns, wanted = (
            block_diag(*[np.column_stack([np.ones(len(places)), *x])] * count)
            for places, x in ((self.places, covariate), (targets, covariate_there))
        )
        system = np.block([[matrix, columns[seen]], [columns[seen].T, 0 * columns.T @ columns]])
        sides = np.vstack([self.covariance(self.places, targets)[seen], wanted.T])
        weights = np.linalg.solve(system, sides)
        mean = values.ravel()[seen] @ weights[: seen.sum()]
        sd = np.sqrt(SIGMA**2 + nugget - np.sum(weights * sides, axis=0))
        return mean.reshape(count, -1), sd.reshape(count, -1)


def on_the_globe(degrees):
    east, north = np.radians(degrees).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def quantiles_from(call, survey, data, options):
    """The maps two sds below and above the median, with a row for each variable."""
    if survey.kind == "scene":
        maps = dw.fill_scene(data, quantiles=QUANTILES, **{"transform": None} | options).compute()
        return np.array([[maps[f"quantile_{q}"].values.ravel()] for q in QUANTILES])
    if call == "predict":
        result = dw.predict(data, survey.kernel(), num_draws=0, **options)
    else:
        result = dw.fill(data, num_draws=0, **{"transform": None, "trend": 0} | options)
    each = result.values() if isinstance(result, dw.Predictions) else [result]
    return np.stack([one.quantile(QUANTILES).reshape(2, -1) for one in each], axis=1)


def pairs():
    """A scene has its own call, and the other kinds have two. `fill` takes no target."""
    for kind in SHAPES:
        for option in OPTIONS:
            for call in ("fill_scene",) if kind == "scene" else ("predict", "fill"):
                is_slow = call != "predict" and (kind, option) not in REFUSED
                if (call, option) != ("fill", "target"):
                    yield pytest.param(kind, option, call, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.filterwarnings("ignore:.*(largest observed value|ended in a divergence)")
@pytest.mark.parametrize(("kind", "option", "call"), list(pairs()))
def test_a_pair_gives_the_right_map_or_is_refused(kind, option, call):
    survey, generator = Survey.of(kind), np.random.default_rng(1)
    gaps = ~survey.observed[0]
    # `targets` are the places in the result, of which `predicted` are compared with dense kriging.
    targets = survey.places[gaps] if survey.is_scattered else survey.places
    predicted = np.ones(len(targets), bool) if survey.is_scattered else gaps
    options = {"at": targets} if survey.is_scattered else {}
    latent = values = survey.latent
    errors, covariate, covariate_there, to_latent, nugget = None, [], [], np.asarray, NUGGET
    left_out = np.zeros(len(targets), bool)
    match option:
        case "transform":
            values, to_latent, options["transform"] = np.exp(latent), np.log, "log"
        case "family":  # A count of millions gives the log of its rate almost exactly.
            values, to_latent = np.rint(EXPOSURE * np.exp(latent)), np.log
            options["family"] = dw.Poisson(EXPOSURE)
        case "errors":
            errors = np.where(generator.random(len(gaps)) < 0.2, 30.0, 0.1)
            latent = values = latent + errors * generator.normal(size=latent.shape)
        case "covariates":
            covariate = [generator.normal(size=len(gaps))]
            latent = values = latent + 5 * covariate[0]
            covariate_there = [covariate[0][gaps]] if survey.is_scattered else covariate
            options["trend"] = survey.shaped(covariate[0])
            options |= {"trend_at": covariate_there[0]} if survey.is_scattered else {}
        case "at":
            targets = options["at"] = survey.places[::3] + 0.4
            predicted, left_out = np.ones(len(targets), bool), np.zeros(len(targets), bool)
        case "region":
            left_out = targets[:, -1] < 3
            predicted = predicted & ~left_out
            options["region"] = ~left_out if survey.is_scattered else survey.shaped(~left_out)
        case "target":
            predicted, nugget, options["target"] = np.ones(len(targets), bool), 0, "latent"

    data = survey.data(values, errors)
    if reason := REFUSED.get((kind, option)):
        with pytest.raises((ValueError, TypeError), match=reason[1]):
            quantiles_from(call, survey, data, options)
        return
    quantiles = quantiles_from(call, survey, data, options)
    assert (np.isnan(quantiles) == left_out).all()
    low, high = to_latent(quantiles[..., predicted])
    exact = survey.kriged(latent, errors, covariate, targets, covariate_there, nugget)
    mean, sd = (rows[:, predicted] for rows in exact)
    misses, ratios = ((low + high) / 2 - mean) / sd, (high - low) / 4 / sd
    if call == "predict":
        np.testing.assert_allclose([misses + 1, ratios], 1, atol=1e-3)
    else:
        # The kernel is estimated from 75 values. A map whose squared error is a quarter above the
        # least possible is half an sd from the best one, and an option that is ignored costs more.
        assert np.sqrt(np.mean(misses**2)) < 0.5
        assert np.sqrt(np.mean(np.log(ratios) ** 2)) < np.log(1.5)


def test_the_manual_says_the_same():
    names = [name if name in ("errors", "covariates") else f"`{name}`" for name in OPTIONS]
    rows = [["data", *names], ["---"] * (1 + len(OPTIONS))]
    for kind in SHAPES:
        reasons = (REFUSED.get((kind, option)) for option in OPTIONS)
        rows.append([kind, *(f"no: {reason[0]}" if reason else "yes" for reason in reasons)])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    manual = Path(__file__).parents[2] / "docs" / "guides" / "maps.md"
    assert f"\n\n{table}\n" in manual.read_text(encoding="utf-8")
