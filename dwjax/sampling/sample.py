"""The posterior of a kernel's parameters, from a fit or an adjustment."""

import numpy as np

from dwjax.adjustment.base import Adjustment
from dwjax.adjustment.linear import Unadjusted
from dwjax.fitting.fit import Fit
from dwjax.runtime.checks import require_float64
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.progress import showing_progress
from dwjax.sampling.kernel_sampler import KernelSampler, Model
from dwjax.sampling.options import chain_options
from dwjax.sampling.posterior import Posterior, make_posterior
from dwjax.sampling.priors import Prior, check_priors, with_defaults


def sample(
    fit_or_adjustment: Fit | Adjustment,
    prior: Prior | None = None,
    *,
    key: KeyLike = 0,
    sampler: str = "nuts",
    num_chains: int = 4,
    num_samples: int = 1000,
    num_warmup: int = 300,
    interpolate: bool | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior: the adjusted one for an `Adjustment`, the unadjusted for a `Fit`.

    Args:
        fit_or_adjustment: The result of `fit` or `adjust`.
        prior: Names map to NumPyro distributions, and tuples of names to joint ones. Names left
            out get weak defaults, which the summary prints.
        key: A JAX key or an integer.
        sampler: "nuts", or "metropolis" for the paper's random walk.
        num_chains: How many chains to run.
        num_samples: Draws kept from each.
        num_warmup: Iterations of tuning before them.
        interpolate: Whether the sampler may use a polynomial or tables in place of ℓ. Their error
            is checked at the draws. By default it may, unless `adjust` was told not to.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
    """
    require_float64()
    if not isinstance(fit_or_adjustment, Fit | Adjustment):
        raise TypeError(
            "sample takes the result of dwjax.fit or dwjax.adjust, not "
            f"{type(fit_or_adjustment).__name__}."
        )
    given = fit_or_adjustment
    target, adjustment = (Unadjusted.of(given), None) if isinstance(given, Fit) else (given, given)
    fit, options = target.fit, chain_options(sampler, num_chains, num_samples, num_warmup)
    scales, labels = fit.likelihood.scales, fit.likelihood.field.labels
    priors = check_priors(prior, fit.space, len(scales.steps))
    priors, descriptions = with_defaults(priors, fit.space, scales, fit.params, labels)
    model = Model.of(priors, fit.space)
    with showing_progress(progress):
        chains, error, doubts = target.draw(KernelSampler(model, as_key(key), options), interpolate)
    return make_posterior(
        {name: np.asarray(draws) for name, draws in fit.space.constrain(chains.draws).items()},
        chains.statistics,
        sampler=sampler,
        fit=fit,
        adjustment=adjustment,
        priors=descriptions,
        interpolation_error=error,
        doubts=doubts,
    )
