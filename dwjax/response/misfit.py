"""Whether a family fits its values, judged by predicting each of them from all the others.

Each value is set among simulations from its own held-out distribution. Its rank there, with ties
broken at random, is a randomised quantile residual (Dunn and Smyth, 1996): standard normal if the
model is right. Large data show every small flaw, so a departure is reported only if it is both
significant and large enough to matter to a map.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dwjax.response.family import Family
from dwjax.response.marginals import Marginals
from dwjax.response.transforms import IDENTITY

_SIMULATED = 500  # for each value: more resolve the tails further, and take longer
_MOST_CHECKED = 4096  # values, which bounds the time, and the memory of one pass
_NULL_SAMPLES = 400  # sets of normal residuals, against which the total is judged
# A total is reported if it is off by this factor, and if chance would put it as far off this
# seldom. `benchmarks.calibration.surveys checks` measures how often wrong and right models are
# warned of.
_TOTAL_FACTOR = 1.1
_CHANCE_TOO_HIGH = 0.02  # This is the commonest fault, so it gets most of the false alarms.
_CHANCE_TOO_LOW = 0.003
# If a typical rate's mean is this many times its median, the mean rests on a lognormal tail that a
# survey can neither confirm nor refute. A total that is too high is then reported without a test.
_MEAN_OVER_MEDIAN = 2.5
_SIGNIFICANT = 3.3  # standard errors, for each of the other checks
_PILE_FACTOR = 1.2  # by which the number of zeros, or of other values at a limit, must be off
_SD_FACTOR = 1.2  # likewise for the residuals' sd
_STRONG_SKEW = 0.5


class HeldOutValues(NamedTuple):
    """Values on the latent field's scale, with the field's mean and sd at each from the others."""

    family: Family
    values: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    def of_rows(self, rows: np.ndarray) -> "HeldOutValues":
        """Some of the values."""
        return HeldOutValues(self.family.of_rows(rows), *(array[rows] for array in self[1:]))

    def simulated(self, generator: np.random.Generator) -> np.ndarray:
        """For each value, a column of simulated ones in rising order."""
        normals = ndtri((np.arange(_SIMULATED) + 0.5) / _SIMULATED)
        latent = self.centre + np.outer(normals, self.spread)
        return np.sort(self.family.simulate(latent, generator), axis=0)

    def residuals(self) -> np.ndarray:
        """The randomised quantile residuals. The random numbers are fixed."""
        count, generator = len(self.values), np.random.default_rng(0)
        parts = map(self.of_rows, np.array_split(np.arange(count), count // _MOST_CHECKED + 1))
        return np.concatenate(
            [_residuals(part.values, part.simulated(generator), generator) for part in parts]
        )


def misfit_warnings(held_out: HeldOutValues) -> list[str]:
    """One warning, with every sign that the family does not fit, and the family's own remedy."""
    generator = np.random.default_rng(0)
    held_out = held_out.of_rows(generator.permutation(len(held_out.values))[:_MOST_CHECKED])
    simulated = held_out.simulated(generator)
    residuals = _residuals(held_out.values, simulated, generator)
    signs = [
        *_wrong_total(held_out, simulated, residuals, generator),
        *_wrong_piles(held_out, simulated),
        *_wrong_shape(residuals),
    ]
    if not signs:
        return []
    family = held_out.family
    return [
        f"The values do not fit the {type(family).__name__} family, so means and intervals may be "
        f"far off. When each is predicted from the others, {', and '.join(signs)}. "
        + family.misfit_remedy()
    ]


def _residuals(
    values: np.ndarray, simulated: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    below, tied = np.sum(simulated < values, axis=0), np.sum(simulated == values, axis=0)
    return ndtri((below + generator.random(len(values)) * (tied + 1)) / (_SIMULATED + 1))


def _wrong_total(
    held_out: HeldOutValues,
    simulated: np.ndarray,
    residuals: np.ndarray,
    generator: np.random.Generator,
) -> list[str]:
    """The fit has matched the residuals' mean and sd, so the total depends on their shape alone.

    It is therefore compared with the totals that normal residuals of that same mean and sd give.
    This is Cox's test of a lognormal distribution against a gamma, for any family.
    """
    family, values, centre, spread = held_out
    if family.link is None:
        return []
    expected = family.expected(Marginals(centre, spread, family.output(IDENTITY)).moments()[0])
    ratio = expected.sum() / max(values.sum(), 1)
    if 1 / _TOTAL_FACTOR < ratio < _TOTAL_FACTOR:
        return []
    sign = f"the predictions total {ratio:.2g} times as much as the values do"
    if ratio > 1 and family.link == "log" and np.median(spread**2) > 2 * np.log(_MEAN_OVER_MEDIAN):
        return [sign]
    rows = np.vstack([residuals, generator.standard_normal((_NULL_SAMPLES, len(values)))])
    rows = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
    ranks = np.minimum(ndtr(rows) * _SIMULATED, _SIMULATED - 1).astype(int)
    # Each value counts relative to its own mean, or the few largest would decide the test. The
    # added unit does the same for a rare event at a place whose mean is next to nothing.
    totals = np.sum(np.take_along_axis(simulated, ranks, axis=0) / (expected + 1), axis=1)
    if ratio > 1:
        is_rare = np.mean(totals <= totals[0]) < _CHANCE_TOO_HIGH
    else:
        is_rare = np.mean(totals >= totals[0]) < _CHANCE_TOO_LOW
    return [sign] * bool(is_rare)


def _wrong_piles(held_out: HeldOutValues, simulated: np.ndarray) -> list[str]:
    family, signs = held_out.family, []
    if family.link is None and family.varies:
        return []  # The limit of a value that was not censored is seldom known.
    for side, name in zip((-1, 1), family.extremes, strict=True):
        chances = np.mean(family.open_sides(simulated) == side, axis=0)
        expected, seen = chances.sum(), np.count_nonzero(family.open_sides(held_out.values) == side)
        # The added unit allows for the skew of a count whose mean is small.
        error = np.sqrt(np.sum(chances * (1 - chances)) + 1)
        is_large = not expected / _PILE_FACTOR <= seen <= expected * _PILE_FACTOR
        if is_large and abs(seen - expected) > _SIGNIFICANT * error:
            shares = seen / len(chances), expected / len(chances)
            signs.append(f"{shares[0]:.0%} are {name} where {shares[1]:.0%} should be")
    return signs


def _wrong_shape(residuals: np.ndarray) -> list[str]:
    count, sd, signs = len(residuals), residuals.std(), []
    if abs(np.log(sd)) > max(np.log(_SD_FACTOR), _SIGNIFICANT / np.sqrt(2 * count)):
        signs.append(f"they scatter {sd:.2g} times as widely as they should")
    skew = np.mean(((residuals - residuals.mean()) / sd) ** 3)
    if abs(skew) > max(_STRONG_SKEW, _SIGNIFICANT * np.sqrt(6 / count)):
        signs.append(f"too many lie far {'above' if skew > 0 else 'below'} their predictions")
    return signs
