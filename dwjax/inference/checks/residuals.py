"""The residual spectrum, and a test of fit on it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import require_count, require_float64, warn
from dwjax._runtime.compilation import stage
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.tracing import require_concrete
from dwjax.data.grid import Grid
from dwjax.data.kinds import as_gridded
from dwjax.data.replicates import Replicates
from dwjax.inference.adjust.simulated import Simulator, field_source, simulate_and_refit
from dwjax.inference.fit import Fit, fit_quietly
from dwjax.inference.posterior import Posterior
from dwjax.kernels.base import Kernel
from dwjax.spatial.fourier import full_spectrum, half_cycles, half_shape
from dwjax.spatial.likelihood import Terms
from dwjax.whittle.likelihood import DebiasedWhittle
from dwjax.whittle.terms import SpectralTerms

# The test averages the residuals over this many rings of frequency. More would resolve a narrower
# misfit, and need more simulations to estimate the covariance of the averages.
_RINGS = 6
# The fewest simulations for each variable. With the data they make 50 rows, for a p-value as low as
# 0.02, and about twice the 24 averages of a map.
_FEWEST_SIMULATIONS = 49


class GoodnessOfFit(NamedTuple):
    """The result of `goodness_of_fit`. A small `p_value` says that the model is wrong."""

    statistic: float
    p_value: float
    num_simulations: int
    num_failed: int
    warnings: tuple[str, ...]


def residual_spectrum(fit_or_posterior: Fit | Posterior) -> np.ndarray:
    """1 - exp(-I / Ī) in `fftn` order, which is uniform on (0, 1) if the model is right.

    Ī is taken at the estimate, or at the posterior medians. Frequencies that the likelihood leaves
    out are NaN. Where ω = -ω the ratio is χ²₁, and goes through that distribution instead. For a
    prewhitened likelihood, which sums over several filters, I and Ī are those of the filter with
    the most weight.

    For `Fields` a first axis runs over the variables. Each is conditioned on those before it, so a
    wrong coherence between two shows in the residuals of the later one.
    """
    _, terms = _fit_and_terms(fit_or_posterior)
    counts = np.asarray(terms.counts).reshape(-1, *half_shape(terms.window.grid.shape))
    residuals = np.reshape(_residuals(terms, fit_or_posterior.kernel), (-1, *counts.shape))
    part = np.argmax(counts.reshape(len(counts), -1).sum(1))
    half = np.where(counts[part] > 0, residuals[:, part], np.nan)
    return np.reshape(full_spectrum(half, terms.window.grid.shape), terms.window.grid.mask.shape)


def goodness_of_fit(
    fit_or_posterior: Fit | Posterior,
    *,
    key: KeyLike = 0,
    num_simulations: int = 199,
    simulator: Simulator | None = None,
    progress: bool | None = None,
) -> GoodnessOfFit:
    """Test whether the residual spectrum is flat, against fields simulated and refitted.

    The residuals are averaged over rings and sectors of frequency. The statistic is the squared
    Mahalanobis distance of those averages from the simulated ones, so it allows for the dependence
    between frequencies and for the estimation of θ. `simulator` is as in `adjust`.
    """
    fit, terms = _fit_and_terms(fit_or_posterior)
    count = require_count("num_simulations", num_simulations, minimum=_FEWEST_SIMULATIONS)
    source, problems = field_source(fit.likelihood, fit.kernel, simulator)
    band_sums = _BandSums(*_bands(terms.window.grid))
    if count < (needed := _FEWEST_SIMULATIONS * len(terms.window.grid.each)):
        raise ValueError(f"For this many variables, num_simulations must be at least {needed}.")
    with showing_progress(progress):
        refitted = simulate_and_refit(fit, source, as_key(key), np.arange(count), band_sums)
    simulated = refitted.statistics[refitted.converged & np.isfinite(refitted.statistics).all(1)]
    if len(simulated) < count / 2:
        raise ValueError(
            f"Only {len(simulated)} of {count} simulated fields could be refitted, which is too "
            "few for a test. See the fit's warnings."
        )
    if failed := count - len(simulated):
        problems.append(
            f"{failed} of {count} simulated fields could not be refitted, and were left out."
        )

    # The observed row counts towards the mean and covariance, just as the simulated rows do. All
    # are then exchangeable under the model, so the rank of its distance is a valid p-value.
    rows = np.vstack([band_sums(terms, fit.kernel), simulated])
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    rows = (rows - rows.mean(0)) / rows.std(0)
    distances = (len(rows) - 1) * np.sum(rows * np.linalg.pinv(rows, rcond=1e-8).T, axis=1)
    p_value = float(np.mean(distances >= distances[0]))
    return GoodnessOfFit(float(distances[0]), p_value, count, failed, warn(problems))


class _BandSums(eqx.Module):
    """The residuals, summed over each band of frequencies."""

    bands: np.ndarray
    count: int = eqx.field(static=True)

    def __call__(self, terms: Terms, kernel: Kernel) -> Array:
        assert isinstance(terms, SpectralTerms)
        return _band_sums(self, terms, kernel)


@stage()
def _band_sums(sums: _BandSums, terms: SpectralTerms, kernel: Kernel) -> Array:
    counts = terms.counts.reshape(-1, *sums.bands.shape)
    residuals = _residuals(terms, kernel).reshape(-1, *counts.shape)
    totals = jnp.zeros((len(residuals), sums.count))
    return totals.at[:, sums.bands].add(jnp.sum(counts[None] * residuals, axis=1)).ravel()


@stage()
def _residuals(terms: SpectralTerms, kernel: Kernel) -> Array:
    """The residual spectrum on half of the frequencies, with a first axis over the variables."""
    ratio = terms.window.algebra.diagonal(terms.relative_to(terms.mean(kernel)))
    self_conjugate = np.all(
        [np.isin(axis, (0, 0.5, -0.5)) for axis in _cycles(terms.window.grid)], 0
    )
    return jnp.where(
        np.broadcast_to(self_conjugate, ratio.shape),
        jax.lax.erf(jnp.sqrt(ratio / 2)),
        -jnp.expm1(-ratio),
    )


def _cycles(grid: Grid) -> np.ndarray:
    """The frequencies of the half spectrum, in cycles per cell, with their components first."""
    return np.stack(np.meshgrid(*half_cycles(grid.shape), indexing="ij"))


def _bands(grid: Grid) -> tuple[np.ndarray, int]:
    """A band for each frequency, and their number: rings of equal log width, cut into sectors."""
    cycles = _cycles(grid)
    edges = np.geomspace(min(3 / max(grid.shape), 0.1), 0.35, _RINGS - 1)
    rings = np.digitize(np.linalg.norm(cycles, axis=0), edges)
    # A sector is the axis that a frequency is nearest to, and the side of it on which it lies.
    bands = rings * grid.ndim + np.abs(cycles).argmax(0)
    return 2 * bands + (cycles[0] * cycles[-1] < 0), 2 * _RINGS * grid.ndim


def _fit_and_terms(fit_or_posterior: Fit | Posterior) -> tuple[Fit, SpectralTerms]:
    """The fit and its spectral terms. A fit of Vecchia's likelihood is redone with Whittle's."""
    require_float64()
    require_concrete("A check of the residuals", fit_or_posterior)
    fit = fit_or_posterior.fit if isinstance(fit_or_posterior, Posterior) else fit_or_posterior
    if isinstance(fit, Fit):
        fit.likelihood.require_gaussian("A residual spectrum")
        if isinstance(fit.data, Replicates):
            raise ValueError(
                "A residual spectrum is of one field, and this fit is of replicates. Fit one of "
                "`fit.data.each` by itself."
            )
    if not isinstance(fit, Fit) or fit.likelihood.is_exact or not fit.likelihood.field.gridded:
        raise TypeError(
            "Residual spectra need a fit of DebiasedWhittle or Whittle, or of Vecchia on a grid, "
            "or a posterior from one. For points, use plot.variogram or cross_validate."
        )
    if not isinstance(fit.likelihood.terms, SpectralTerms):
        likelihood = DebiasedWhittle(
            as_gridded(fit.likelihood.field), trend=fit.likelihood.trend, prewhiten=True
        )
        fit = fit_quietly(likelihood, fit.space.template, fit.params)
    assert isinstance(fit.likelihood.terms, SpectralTerms)
    return fit, fit.likelihood.terms
