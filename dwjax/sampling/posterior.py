"""Draws from a posterior, with their diagnostics and where they came from."""

import os
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from dwjax.adjustment.base import Adjustment
from dwjax.fitting.fit import Fit
from dwjax.kernels.base import Kernel
from dwjax.runtime.checks import warn
from dwjax.sampling.summary import Summary, scalar_draws, summarise

_POOR_R_HAT = 1.01
_POOR_ESS = 100


class _Descriptions(dict[str, str]):
    """Hashable, as the static part of a pytree must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


class Posterior(eqx.Module):
    """Posterior draws.

    Attributes:
        draws: For each name, an array of shape `(chain, draw)` in the data's units.
        diverging: Which draws ended in a divergence.
        r_hat: For each name, the rank-normalised split R-hat.
        ess: For each name, the bulk effective sample size.
        fit: The fit behind the posterior; `None` for one from `sample_model`.
        adjustment: The adjustment, or `None` if the posterior is unadjusted.
        priors: A description of each prior.
        sampler: "nuts" or "metropolis".
        interpolation_error: The largest error found at the draws in the polynomial that stood in
            for ℓ, or `None` if none did.
        warnings: Every reason to doubt the posterior, those of its fit and adjustment included.
    """

    draws: dict[str, np.ndarray]
    diverging: np.ndarray
    r_hat: dict[str, float]
    ess: dict[str, float]
    fit: Fit | None
    adjustment: Adjustment | None
    interpolation_error: float | None
    priors: dict[str, str] = eqx.field(static=True, converter=_Descriptions)
    sampler: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    @property
    def interpolated(self) -> bool:
        """Whether a polynomial stood in for ℓ."""
        return self.interpolation_error is not None

    @property
    def num_divergences(self) -> int:
        """How many draws ended in a divergence."""
        return int(self.diverging.sum())

    @property
    def taper(self) -> str:
        """The name of the taper that was used."""
        return "none" if self.fit is None else self.fit.likelihood.taper

    @property
    def kernel(self) -> Kernel:
        """The kernel at the posterior median of each parameter."""
        if self.fit is None:
            raise ValueError("A posterior from sample_model has no kernel: build one from `draws`.")
        medians = {name: float(np.median(draws)) for name, draws in self.draws.items()}
        return self.fit.space.with_params(medians)

    def summary(self, level: float = 0.95) -> Summary:
        """A table with central intervals at this level, and how the posterior was made."""
        return summarise(self, level)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own container: a `DataTree`, or before ArviZ 1 `InferenceData`."""
        from dwjax.storage.export import to_arviz

        return to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `dwjax.load` and ArviZ open."""
        from dwjax.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def make_posterior(
    draws: dict[str, np.ndarray],
    diverging: np.ndarray,
    *,
    sampler: str,
    priors: dict[str, str],
    fit: Fit | None = None,
    adjustment: Adjustment | None = None,
    interpolation_error: float | None = None,
    doubts: Sequence[str] = (),
) -> Posterior:
    """Diagnose the draws, warn of `doubts` and of poor chains, and keep them."""
    from dwjax.sampling.samplers import diagnose

    scalars = scalar_draws(draws)
    found = np.asarray(diagnose(np.stack(list(scalars.values()))))
    r_hat, ess = (dict(zip(scalars, column.tolist(), strict=True)) for column in found.T)

    problems = list(doubts)
    moving = [name for name in scalars if fit is not None or np.ptp(scalars[name]) != 0]
    if poor := [n for n in moving if not (r_hat[n] <= _POOR_R_HAT and ess[n] >= _POOR_ESS)]:
        details = (f"{name} (R-hat {r_hat[name]:.3f}, ESS {ess[name]:.0f})" for name in poor[:5])
        problems.append(
            f"The chains have not mixed for {', '.join(details)}. Raise num_samples and num_warmup."
        )
    if diverging.any():
        problems.append(
            f"{diverging.sum()} of {diverging.size} draws ended in a divergence, so part of the "
            "posterior may be missed. Give a firmer prior where the data say little."
        )
    inherited = (*(fit.warnings if fit else ()), *(adjustment.warnings if adjustment else ()))
    return Posterior(
        draws=draws,
        diverging=diverging,
        r_hat=r_hat,
        ess=ess,
        fit=fit,
        adjustment=adjustment,
        interpolation_error=interpolation_error,
        priors=priors,
        sampler=sampler,
        warnings=(*inherited, *warn(problems)),
    )
