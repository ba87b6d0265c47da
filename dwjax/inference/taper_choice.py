"""Choose the taper that gives the estimate its smallest variance."""

import numpy as np
from jax import Array

from dwjax.inference.adjust.score_covariance import ROUGH_ERROR, Meter
from dwjax.inference.adjust.simulated import adjustable
from dwjax.inference.fit import Fit, fit_quietly
from dwjax.kernels.base import Kernel
from dwjax.spatial.likelihood import AdjustableLikelihood
from dwjax.spatial.replicated import one_replicate
from dwjax.whittle.likelihood import DebiasedWhittle
from dwjax.whittle.periodogram import full_expected_periodogram

_SHARES = (0.05, 0.15, 0.4, 1.0)  # of each axis, for the tapers to try; each costs a rough J
_RESCUE_SHARE = 0.15  # for the pilot's taper: enough to stop leakage, while keeping most cells
_WORTH_CHANGING = 0.02  # a smaller fall in the mean log variance does not repay a second fit
_NEAR_ROUNDING = 1e-11  # of the peak of Ī; if Ī falls below this, some frequencies are left out
_CLEAR_OF_ROUNDING = 1e-8  # of that peak; the frequencies where Ī is above this are then kept


def refit_with_best_taper(untapered_fit: Fit, key: Array) -> Fit:
    """Compare tapers by G⁻¹ at a pilot estimate, and refit with the best.

    Ever wider tapers are tried, until two of them have failed to lower the estimate's variance. On
    a grid with gaps, tapers that follow the gaps' edges are tried too.
    """
    untapered = untapered_fit.likelihood
    assert isinstance(untapered, DebiasedWhittle)
    grid = untapered.field.grid
    families = ("tukey",) if untapered.field.mask.all() else ("tukey", "edge")
    pilot = untapered_fit
    if not _is_clean(pilot):
        # Leakage can send an untapered fit to a boundary, where tapers cannot be compared.
        start = pilot.space.kernel(pilot.search.start)
        rescued = _tapered(untapered, f"{families[-1]}:{_RESCUE_SHARE}", start)
        if _is_clean(second := fit_quietly(rescued, pilot.space.template, None)):
            pilot = second

    def log_variance(likelihood: AdjustableLikelihood) -> float:
        variances = np.diag(
            Meter(likelihood, pilot.space, key)(pilot.vector, ROUGH_ERROR).covariance
        )
        return float(np.log(variances).mean()) if np.all(variances > 0) else np.inf

    first = log_variance(adjustable(pilot))
    best, lowest = None, first - _WORTH_CHANGING
    for family in families:
        previous, setbacks = first if pilot is untapered_fit else np.inf, 0
        for share in _SHARES:
            if share * max(grid.shape) < 3:
                continue  # a ramp of one cell is no taper
            name = "hann" if (family, share) == ("tukey", 1) else f"{family}:{share:g}"
            candidate = _tapered(untapered, name, pilot.kernel)
            value = log_variance(candidate)
            if value < lowest:
                best, lowest = candidate, value
            del candidate  # before the next is made: on a large grid each holds gigabytes
            setbacks += not value < previous
            previous = value
            if setbacks == 2:
                break

    if best is None:
        return pilot
    fit = fit_quietly(best, pilot.space.template, pilot.params)
    return fit if _is_clean(fit) or (fit.converged and not _is_clean(pilot)) else pilot


def _is_clean(fit: Fit) -> bool:
    """Whether it converged with no parameter on a boundary, apart from a variance at zero."""
    stopped = (p for p in fit.space.parameters if p.name in fit.at_boundary)
    return fit.converged and all(parameter.role == "variance" for parameter in stopped)


def _tapered(untapered: DebiasedWhittle, taper: str, kernel: Kernel) -> DebiasedWhittle:
    """The likelihood with this taper, less any frequencies that it takes near rounding error."""
    field, chosen = untapered.field, untapered.frequencies
    trend = untapered.detrended.named_trend
    likelihood = DebiasedWhittle(field, trend=trend, taper=taper, frequencies=chosen)
    terms = one_replicate(likelihood).terms
    expected = np.asarray(full_expected_periodogram(terms.window, kernel))
    shape, used = field.grid.shape, np.asarray(terms.counts) > 0
    if expected.shape != shape:
        expected = np.diagonal(expected, 0, -2, -1).real
    expected = expected.reshape(field.grid.size, -1)
    relative = np.min(expected / expected.max(axis=0), axis=1).reshape(shape)
    if (
        relative[..., : used.shape[-1]][used.reshape(used.shape[-len(shape) :])].min()
        > _NEAR_ROUNDING
    ):
        return likelihood
    clear = relative > _CLEAR_OF_ROUNDING
    return DebiasedWhittle(
        field, trend=trend, taper=taper, frequencies=clear if chosen is None else clear & chosen
    )
