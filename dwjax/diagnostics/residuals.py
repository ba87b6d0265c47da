"""The residual spectrum, and a test of fit on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.adjustment.replicates import Simulator, Source, field_source, replicate
from dwjax.domain.grid import Grid
from dwjax.fitting.fit import Fit, climb
from dwjax.fitting.start import Search
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.whittle import SpectralTerms
from dwjax.runtime.batching import map_items
from dwjax.runtime.checks import require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.progress import showing_progress
from dwjax.sampling.posterior import Posterior
from dwjax.spectral.periodogram import full_spectrum

_RINGS = 6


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
    out are NaN. Where ω = -ω the ratio is χ²₁, and goes through that distribution instead.
    """
    fit, terms = _fit_and_terms(fit_or_posterior)
    half = _residuals(terms, fit_or_posterior.kernel)
    return np.asarray(
        full_spectrum(jnp.where(terms.counts > 0, half, jnp.nan), fit.likelihood.field.grid.shape)
    )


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
    count = require_count("num_simulations", num_simulations, minimum=49)
    source, problems = field_source(fit.kernel, terms.window.grid, simulator)
    bands, size = _bands(terms.window.grid)
    shared = (
        source,
        terms,
        fit.space,
        fit.search._replace(start=fit.vector),
        bands,
        np.zeros(size),
    )
    with showing_progress(progress):
        simulated = map_items(
            refitted_band_sums,
            np.arange(count),
            *shared,
            as_key(key),
            item_bytes=source.working_bytes + len(fit.vector) * terms.working_bytes(),
            max_batch=8,
            label="null distribution",
        )
    simulated = simulated[np.isfinite(simulated).all(1)]
    if len(simulated) < count / 2:
        raise ValueError(
            f"Only {len(simulated)} of {count} simulated fields could be refitted, which is too "
            "few for a test. See the fit's warnings."
        )
    if failed := count - len(simulated):
        problems.append(
            f"{failed} of {count} simulated fields could not be refitted, and were left out."
        )

    # The data go into the mean and covariance too, which makes all rows exchangeable.
    rows = np.vstack([_band_sums(terms, fit.kernel, bands, np.zeros(size)), simulated])
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    rows = (rows - rows.mean(0)) / rows.std(0)
    distances = (len(rows) - 1) * np.sum(rows * np.linalg.pinv(rows, rcond=1e-8).T, axis=1)
    p_value = float(np.mean(distances >= distances[0]))
    return GoodnessOfFit(float(distances[0]), p_value, count, failed, warn(problems))


def refitted_band_sums(
    index: Array,
    source: Source,
    terms: SpectralTerms,
    space: ParameterSpace,
    search: Search,
    bands: Array,
    zeros: Array,
    key: Array,
) -> Array:
    """The residuals of one replicate at its own estimate, summed over each band."""
    terms = terms.with_values(replicate(index // 2, source, key)[index % 2])
    optimum = climb(terms, space, search)
    sums = _band_sums(terms, space.kernel(optimum.vector), bands, zeros)
    return jnp.where(optimum.converged, sums, jnp.nan)


@jax.jit
def _band_sums(terms: SpectralTerms, kernel: Kernel, bands: Array, zeros: Array) -> Array:
    return zeros.at[bands].add(terms.counts * _residuals(terms, kernel))


@jax.jit
def _residuals(terms: SpectralTerms, kernel: Kernel) -> Array:
    ratio = terms.periodogram / terms.mean(kernel)
    self_conjugate = np.all(
        [np.isin(axis, (0, 0.5, -0.5)) for axis in _cycles(terms.window.grid)], 0
    )
    return jnp.where(self_conjugate, jax.lax.erf(jnp.sqrt(ratio / 2)), -jnp.expm1(-ratio))


def _cycles(grid: Grid) -> np.ndarray:
    """The frequencies of the half spectrum, in cycles per cell, with their components first."""
    axes = [np.fft.fftfreq(size) for size in grid.shape[:-1]] + [np.fft.rfftfreq(grid.shape[-1])]
    return np.stack(np.meshgrid(*axes, indexing="ij"))


def _bands(grid: Grid) -> tuple[np.ndarray, int]:
    """A band for each frequency, and their number: rings of equal log width, cut into sectors."""
    cycles = _cycles(grid)
    edges = np.geomspace(min(3 / max(grid.shape), 0.1), 0.35, _RINGS - 1)
    bands = np.digitize(np.linalg.norm(cycles, axis=0), edges) * grid.ndim + np.abs(cycles).argmax(
        0
    )
    return 2 * bands + (cycles[0] * cycles[-1] < 0), 2 * _RINGS * grid.ndim


def _fit_and_terms(fit_or_posterior: Fit | Posterior) -> tuple[Fit, SpectralTerms]:
    require_float64()
    fit = fit_or_posterior.fit if isinstance(fit_or_posterior, Posterior) else fit_or_posterior
    if not (isinstance(fit, Fit) and isinstance(fit.likelihood.terms, SpectralTerms)):
        raise TypeError(
            "Residual spectra need a fit of DebiasedWhittle or Whittle, or a posterior from one."
        )
    return fit, fit.likelihood.terms
