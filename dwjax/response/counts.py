"""Counts of events, and of successes in some number of trials."""

import math
import numbers
from typing import Any

import numpy as np
from scipy.special import expit, gammaln, log_ndtr, logit, ndtr, ndtri

from dwjax._runtime.remedies import remedy
from dwjax.response.family import Family, number_or_values, refuse
from dwjax.response.marginals import Marginals
from dwjax.response.scores import ScoreTerms
from dwjax.response.tilted import TiltedMoments, truncated_moments

_NO_DATA = "Where nothing was observed, make the value NaN."
_LOGITS_PER_PROBIT = 1.7  # the scale at which the logistic curve is closest to the normal one


class Poisson(Family):
    """Counts with mean `exposure` × exp(field). A prediction is the rate for a unit of exposure.

    For counts that scatter more than that, or have more zeros, use `NegativeBinomial`.

    Args:
        exposure: The time, area or population behind each count: a number, or one for each value.
    """

    link = "log"
    per_value = ("exposure",)

    def __init__(self, exposure: Any = 1) -> None:
        self.exposure = number_or_values(exposure, "exposure")

    def log_density(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        log_mean = np.minimum(latent + np.log(self.exposure), 500)  # so that exp cannot overflow
        return values * log_mean - np.exp(log_mean) - gammaln(values + 1)

    def simulate(self, latent: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return 1.0 * generator.poisson(np.minimum(self.exposure * np.exp(latent), 1e18))

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        return self.exposure * predicted

    def rough(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log((values + 0.5) / self.exposure), 1 / (values + 0.5)

    def open_sides(self, values: np.ndarray) -> np.ndarray:
        return -1 * (values == 0)

    def check(self, values: np.ndarray) -> None:
        _check_counts(
            values, "For rates, give the counts, and what they were divided by as `exposure`."
        )
        positive = np.isfinite(self.exposure) & (self.exposure > 0)
        refuse(~positive, self.exposure, "`exposure` is missing or not positive", _NO_DATA)

    def misfit_remedy(self) -> str:
        family = remedy("`family=dwjax.NegativeBinomial()`", shell="`--family negative_binomial`")
        return f"For counts that are overdispersed or often zero, pass {family}."


class NegativeBinomial(Poisson):
    """Counts with mean μ = `exposure` × exp(field) and variance μ + μ² / `size`.

    A prediction is the rate for a unit of exposure. The family has its own scatter, so the kernel
    seldom needs a `Nugget`.

    Args:
        exposure: The time, area or population behind each count: a number, or one for each value.
        size: The smaller it is, the more the counts scatter. If it is left out it is estimated,
            and has a prior and draws under the name "size".
    """

    estimable = ("size",)

    def __init__(self, exposure: Any = 1, size: float | None = None) -> None:
        super().__init__(exposure)
        is_number = isinstance(size, numbers.Real) or getattr(size, "shape", None) == ()
        if size is not None and not (is_number and 0 < size < math.inf):
            raise ValueError(
                f"`size` is one positive number, not {size!r}. Leave it out to have it estimated."
            )
        self.size: Any = None if size is None else float(size)

    def log_density(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        log_odds = latent + np.log(self.exposure / self.size)
        ways = gammaln(values + self.size) - gammaln(self.size) - gammaln(values + 1)
        return ways + values * log_odds - (values + self.size) * _log_one_plus_exp(log_odds)

    def simulate(self, latent: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        factors = generator.gamma(self.size, 1 / self.size, np.shape(latent))
        return super().simulate(latent + np.log(np.maximum(factors, 1e-300)), generator)

    def rough(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A size that is still to be estimated is taken for 1, which is where its search starts."""
        logs, variances = super().rough(values)
        return logs, variances + 1 / (self.size or 1.0)

    def misfit_remedy(self) -> str:
        family = remedy("`family=dwjax.Binomial()`", shell="`--family binomial`")
        return (
            "Add a covariate that explains the differences between nearby places. If the zeros "
            f"have a cause of their own, map presence by itself, with {family}."
        )


class Binomial(Family):
    """Successes in `trials` trials, or presence and absence. A prediction is the probability.

    Args:
        trials: A whole number, or one for each value.
        link: "logit" or "probit".
    """

    per_value = ("trials",)

    def __init__(self, trials: Any = 1, link: str = "logit") -> None:
        if link not in ("logit", "probit"):
            raise ValueError(f'link is "logit" or "probit", not {link!r}.')
        self.trials, self.link = number_or_values(trials, "trials"), link

    def log_density(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        failures = self.trials - values
        ways = gammaln(self.trials + 1) - gammaln(values + 1) - gammaln(failures + 1)
        if self.link == "probit":
            return ways + values * log_ndtr(latent) + failures * log_ndtr(-latent)
        return ways + values * latent - self.trials * _log_one_plus_exp(latent)

    def simulate(self, latent: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        probabilities = expit(latent) if self.link == "logit" else ndtr(latent)
        return 1.0 * generator.binomial(np.asarray(self.trials, int), probabilities)

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        return self.trials * predicted

    def shown(self, values: np.ndarray) -> tuple[np.ndarray, str | None]:
        return (values, None) if np.all(self.trials == 1) else (values / self.trials, "proportion")

    def rough(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = (values + 0.5) / (self.trials + 1)
        variances = 1 / ((self.trials + 1) * shares * (1 - shares))
        if self.link == "logit":
            return logit(shares), variances
        return ndtri(shares), variances / _LOGITS_PER_PROBIT**2

    def open_sides(self, values: np.ndarray) -> np.ndarray:
        return 1 * (values == self.trials) - (values == 0)

    def tilted(
        self,
        values: np.ndarray,
        normal: tuple[np.ndarray, np.ndarray],
        guess: TiltedMoments | None = None,
    ) -> TiltedMoments:
        if self.link == "probit" and np.all(self.trials == 1):
            return truncated_moments(normal, self.open_sides(values), 0 * values, noise=1.0)
        return super().tilted(values, normal, guess)

    def score_terms(
        self, truth: np.ndarray, predicted: Marginals, level: float, mean: np.ndarray
    ) -> ScoreTerms:
        """With "brier", the squared error of the chance of success in one trial."""
        terms, share = super().score_terms(truth, predicted, level, mean), truth / self.trials
        brier = share * (1 - mean) ** 2 + (1 - share) * mean**2
        return {"log_score": terms["log_score"], "brier": brier} | terms

    def spread(self, residuals: np.ndarray, variances: np.ndarray) -> float:
        least = 1.0 if self.link == "probit" else _LOGITS_PER_PROBIT
        return max(super().spread(residuals, variances), least)

    def check(self, values: np.ndarray) -> None:
        _check_counts(values, "For shares, give the successes, and their totals as `trials`.")
        whole = (
            np.isfinite(self.trials) & (self.trials >= 1) & (self.trials == np.round(self.trials))
        )
        refuse(~whole, self.trials, "`trials` is missing or not a whole number from 1", _NO_DATA)
        advice = "Give `trials`, or for presence make each value 0 or 1."
        refuse(values > self.trials, values, "There are more successes than trials", advice)


def _log_one_plus_exp(x: np.ndarray) -> np.ndarray:
    """Several times as fast as `np.logaddexp`, which matters in every sweep of EP."""
    return np.maximum(x, 0) + np.log(1 + np.exp(-np.abs(x)))


def _check_counts(values: np.ndarray, advice: str) -> None:
    refuse(values < 0, values, "Some counts are negative", "If that marks a gap, make it NaN.")
    refuse(values != np.round(values), values, "Some counts are not whole numbers", advice)
