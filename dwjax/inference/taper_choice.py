"""Choose the taper that gives the estimate its smallest variance."""

from collections.abc import Callable, Mapping

import numpy as np
from jax import Array

from dwjax.inference import probes
from dwjax.inference.fit import Fit, fit_quietly
from dwjax.inference.matrices import sandwich
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.whittle import DebiasedWhittle
from dwjax.spectral.embedding import tight_size

_SHARES = (0.05, 0.15, 0.4, 1.0)
_ROUGH_ERROR = 0.15  # in J; the candidates share their random numbers
_WORTH_CHANGING = 0.02  # in the mean log variance
_WIDEST_DYNAMIC_RANGE = 1e12


def fit_with_best_taper(
    likelihood_for: Callable[[str | None], DebiasedWhittle],
    kernel: Kernel,
    init: Mapping[str, float] | None,
    key: Array,
) -> Fit:
    """Fit without a taper, compare tapers by G⁻¹ at that estimate, and refit with the best.

    Tapers widen until the variance stops falling. On a grid with gaps, those that follow the
    gaps' edges are tried too.
    """
    pilot = fit_quietly(likelihood_for(None), kernel, init)
    grid = pilot.likelihood.field.grid
    size = tight_size(pilot.kernel, grid)

    def log_variance(likelihood: DebiasedWhittle) -> float:
        forms = probes.score_forms(likelihood.terms, pilot.space, pilot.vector, size)
        if not forms.dynamic_range < _WIDEST_DYNAMIC_RANGE:
            return np.inf
        estimate = probes.probe_score_covariance(likelihood.terms.window, forms, key, _ROUGH_ERROR)
        variances = np.diag(sandwich(np.asarray(forms.scoring.information), estimate.matrix))
        return float(np.log(variances).mean()) if np.all(variances > 0) else np.inf

    untapered = log_variance(pilot.likelihood)  # type: ignore[arg-type]
    better: dict[str, float] = {}
    for family in ("tukey",) if grid.num_observed == grid.size else ("tukey", "edge"):
        previous = untapered
        for share in _SHARES:
            if share * max(grid.shape) < 3:
                continue  # a ramp of one cell is no taper
            name = "hann" if (family, share) == ("tukey", 1) else f"{family}:{share:g}"
            value = log_variance(likelihood_for(name))
            if value < untapered - _WORTH_CHANGING:
                better[name] = value
            if not value < previous:
                break
            previous = value

    for name in sorted(better, key=better.__getitem__):
        # A taper can take a smooth kernel down to rounding error, where a fit cannot converge.
        if (fit := fit_quietly(likelihood_for(name), kernel, pilot.params)).converged:
            return fit
    return pilot
