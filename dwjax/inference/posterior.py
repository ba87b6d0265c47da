"""Draws from a posterior, with their diagnostics and where they came from."""

import os
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from dwjax._runtime.checks import warn
from dwjax._runtime.remedies import remedy
from dwjax.data.geo.notes import MIXED_UNITS
from dwjax.inference.adjust.base import Adjustment
from dwjax.inference.advice import separates_axes
from dwjax.inference.fit import Fit
from dwjax.inference.summary import (
    Coefficient,
    Summary,
    parameter_units,
    scalar_draws,
    summarise,
    trend_coefficients,
)
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.response.family import Family
from dwjax.spatial.matrices import power

# Chains have mixed if R-hat is at most the first of these, and the effective sample size at least
# the second. Stricter limits would warn more often of chains that are fine.
_POOR_R_HAT = 1.01
_POOR_ESS = 100


class _Descriptions(dict[str, str]):
    """A dict that can be hashed, as the static fields of a pytree must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


class Posterior(eqx.Module):
    """Posterior draws.

    Attributes:
        draws: For each name, an array of shape `(chain, draw)` in the data's units. An array of
            parameters has its own axes after those.
        statistics: The sampler's record of each draw, under ArviZ's names.
        r_hat: For each name, the rank-normalised split R-hat.
        ess: For each name, the bulk effective sample size.
        fit: The fit behind the posterior; `None` for one from `sample_model`.
        adjustment: The adjustment, or `None` if the posterior is unadjusted.
        priors: A description of each prior.
        sampler: "nuts" or "metropolis".
        interpolation_error: Where ℓ was replaced by a polynomial or tables, the largest error of
            that approximation at the draws that were checked. Otherwise `None`.
        coefficients: For the constant and each covariate, the `mean` and `sd` by generalised least
            squares at `kernel`. It is empty without covariates. With a family it has the
            constant in any case, and averages over the kernel.
        warnings: Every reason to doubt the posterior, those of its fit and adjustment included.
    """

    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    r_hat: dict[str, float]
    ess: dict[str, float]
    fit: Fit | None
    adjustment: Adjustment | None
    interpolation_error: float | None
    coefficients: dict[str, Coefficient]
    priors: dict[str, str] = eqx.field(static=True, converter=_Descriptions)
    sampler: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    @property
    def interpolated(self) -> bool:
        """Whether the sampler used a polynomial or tables in place of ℓ."""
        return self.interpolation_error is not None

    @property
    def diverging(self) -> np.ndarray:
        """Which draws ended in a divergence."""
        return self.statistics["diverging"]

    @property
    def num_divergences(self) -> int:
        """How many draws ended in a divergence."""
        return int(self.diverging.sum())

    @property
    def notes(self) -> tuple[str, ...]:
        """Harmless facts about the data and the fit."""
        if self.fit is None:
            return ()
        labels = self.fit.likelihood.field.labels
        notes = (*(labels.notes if labels else ()), *self.fit.notes)
        if separates_axes(self.fit.space.template):
            return tuple(note for note in notes if not note.startswith(MIXED_UNITS))
        return notes

    @property
    def taper(self) -> str:
        """The name of the taper that was used."""
        return "none" if self.fit is None else self.fit.likelihood.taper

    @property
    def family(self) -> Family | None:
        """The family, if there is one, with the posterior median of anything that it left out."""
        if self.fit is None or (family := self.fit.likelihood.family) is None:
            return None
        return family.given(self.fit.space.medians(self.draws))

    @property
    def kernel(self) -> Kernel:
        """The kernel at the posterior median of each parameter."""
        if self.fit is None:
            raise ValueError("A posterior from sample_model has no kernel: build one from `draws`.")
        return _at_medians(self.fit, self.draws)

    def summary(self, level: float = 0.95) -> Summary:
        """A table with central intervals at this level, and how the posterior was made."""
        columns = {"r_hat": self.r_hat, "ess": self.ess}
        columns |= {"widening": self.adjustment.widening} if self.adjustment else {}
        units = parameter_units(self.fit) if self.fit else {}
        return summarise(self.draws, columns, units, self.coefficients, self._details(), level)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own container: a `DataTree`, or before ArviZ 1 `InferenceData`."""
        from dwjax.io.saved.posterior import to_arviz

        return to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `dwjax.load` and ArviZ open."""
        from dwjax.io.saved import save

        save(self, path)

    def _details(self) -> list[tuple[str, str]]:
        """How the posterior was made, as labelled lines."""
        details = []
        if self.fit is not None:
            (data, model), labels = self.fit.likelihood.describe(), self.fit.likelihood.field.labels
            if self.interpolated:
                model += f"; interpolated to within {self.interpolation_error:.1g}"
            elif self.adjustment.function().data_bytes if self.adjustment else not self.family:
                model += "; not interpolated"
            details = [
                ("data", f"{labels.name}: {data}" if labels and labels.name else data),
                ("kernel", repr(self.fit.space.template)),
                ("likelihood", model),
            ]
            if self.family is None:
                adjustment = self.adjustment.describe() if self.adjustment else "none"
                details.append(("adjustment", adjustment))
            if self.fit.transforms:
                details.insert(1, ("transform", "; ".join(map(str, self.fit.transforms))))
        details += [("prior", f"{name} ~ {text}") for name, text in self.priors.items()]
        chains, draws = self.diverging.shape
        run = f"{chains} chains of {draws} draws, {self.num_divergences} divergences"
        details.append(("sampler", f"{self.sampler}, {run}"))
        return details + [("note", n) for n in self.notes] + [("warning", w) for w in self.warnings]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def make_posterior(
    draws: dict[str, np.ndarray],
    statistics: dict[str, np.ndarray],
    *,
    sampler: str,
    priors: dict[str, str],
    fit: Fit | None = None,
    adjustment: Adjustment | None = None,
    interpolation_error: float | None = None,
    doubts: Sequence[str] = (),
    coefficients: dict[str, Coefficient] | None = None,
) -> Posterior:
    """Build the posterior, and warn of poor mixing, of divergences and of the given `doubts`."""
    draws = draws if fit is None else fit.space.gathered(fit.space.entries(draws))
    scalars = scalar_draws(draws)
    r_hat = {name: rank_r_hat(values) for name, values in scalars.items()}
    ess = {name: bulk_ess(values) for name, values in scalars.items()}

    problems = list(doubts)
    moving = [name for name in scalars if fit is not None or np.ptp(scalars[name]) != 0]
    if poor := [n for n in moving if not (r_hat[n] <= _POOR_R_HAT and ess[n] >= _POOR_ESS)]:
        details = (f"{name} (R-hat {r_hat[name]:.3f}, ESS {ess[name]:.0f})" for name in poor[:5])
        problems.append(
            f"The chains have not mixed for {', '.join(details)}. Raise "
            + remedy("num_samples and num_warmup.", shell="--samples and --warmup.")
        )
    if (diverging := statistics["diverging"]).any():
        advice = "Give a firmer prior where the data say little."
        if fit is None:
            advice += (
                " In a hierarchy, try non-centring: sample standard normals and scale them, as "
                "numpyro.infer.reparam.LocScaleReparam does. Or raise `target_accept`."
            )
        problems.append(
            f"{diverging.sum()} of {diverging.size} draws ended in a divergence, so part of the "
            f"posterior may be missed. {advice}"
        )
    if fit is not None and coefficients is None:
        coefficients, more = trend_coefficients(fit.likelihood, _at_medians(fit, draws))
        problems += more
    inherited = (*(fit.warnings if fit else ()), *(adjustment.warnings if adjustment else ()))
    return Posterior(
        draws=draws,
        statistics=statistics,
        r_hat=r_hat,
        ess=ess,
        fit=fit,
        adjustment=adjustment,
        interpolation_error=interpolation_error,
        coefficients=coefficients or {},
        priors=priors,
        sampler=sampler,
        warnings=(*inherited, *warn(problems)),
    )


def _at_medians(fit: Fit, draws: dict[str, np.ndarray]) -> Kernel:
    return fit.space.with_params(fit.space.medians(draws))


# Whether chains have mixed, by the rank-normalised measures of Vehtari and others (2021).
#
# NumPyro's estimators run in NumPy. BlackJAX's take a second to compile, and ArviZ longer to
# import.


def rank_r_hat(draws: np.ndarray) -> float:
    """The larger of split R-hat for the location and for the spread, from `(chain, draw)`."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves))
    with np.errstate(all="ignore"):
        return float(np.max([gelman_rubin(_normal_scores(x)) for x in (halves, folded)]))


def bulk_ess(draws: np.ndarray) -> float:
    """The effective sample size of the ranks.

    Negative autocorrelation can make it exceed the number of draws n. As in Stan, it is capped at
    n log₁₀ n.
    """
    with np.errstate(all="ignore"):
        size = float(effective_sample_size(_normal_scores(_halves(draws))))
    most = draws.size * np.log10(draws.size)
    return float(most) if size < 0 or size > most else size


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # ties share their average
    return ndtri((ranks[places].reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


# A few vectors to stand for all of a posterior's draws, in an average that is dear to take.


def sigma_points(space: ParameterSpace, vectors: np.ndarray) -> np.ndarray:
    """Two rows for each parameter, which together have the vectors' mean and covariance."""
    # The posterior of a variance is far less skewed on the scale of its square root.
    draws = np.where(linear := space.variances, np.exp(vectors * linear / 2), vectors)
    mean, root = draws.mean(axis=0), power(np.atleast_2d(np.cov(draws.T)), 0.5)
    points = mean + np.sqrt(len(root)) * np.vstack([root, -root])
    return np.where(linear, np.log(points**2 + 1e-4 * mean**2 + ~linear), points)


def stratified(space: ParameterSpace, vectors: np.ndarray, count: int) -> np.ndarray:
    """`count` of the vectors, at evenly spaced quantiles of the field's overall size."""
    order = np.argsort(vectors @ space.scale_powers, kind="stable")
    return vectors[order[((np.arange(count) + 0.5) / count * len(order)).astype(int)]]
