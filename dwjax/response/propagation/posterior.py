"""The posterior of a kernel's parameters and of a trend's coefficients, for data with a family."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from dwjax._runtime.checks import warn
from dwjax._runtime.threads import one_blas_thread
from dwjax.data.kinds import Data
from dwjax.data.trend import TrendLike
from dwjax.inference.adjust.quasi.profiles import Profiler, sensitivity
from dwjax.inference.adjust.quasi.tables import ProfiledLikelihood
from dwjax.inference.adjust.quasi.tabulation import blank_tables, tabulate
from dwjax.inference.advice import mixed_units
from dwjax.inference.chain_setup import ChainOptions
from dwjax.inference.fit import Fit
from dwjax.inference.optimize import Optimum, Search
from dwjax.inference.posterior import Posterior, make_posterior, sigma_points
from dwjax.inference.priors import Prior
from dwjax.inference.sample import KernelSampler, Model
from dwjax.inference.summary import Coefficient, named_coefficients
from dwjax.kernels.base import Kernel
from dwjax.response.family import require_family
from dwjax.response.propagation.likelihood import Propagated
from dwjax.response.propagation.mode import find_mode, plan_latent_search
from dwjax.response.propagation.priors import Unpenalised, latent_priors
from dwjax.response.propagation.pseudo_observations import unconverged
from dwjax.response.propagation.scores import Scorer
from dwjax.response.response import FamilyResponse
from dwjax.response.transforms import IDENTITY
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.matrices import inverse

# In sds of the score. It is loose because the coefficients take a fixed point at each of several
# kernels.
_COEFFICIENT_TOLERANCE = 3.0
_LOST = (
    "The score is undefined at some values of {} near the mode, so the posterior is extrapolated "
    "there. Fix a parameter, or add a Nugget."
)
_NO_MODE = (
    "The search for the posterior's mode did not converge, so the intervals are unreliable. Fix a "
    "parameter that the data do not determine, or give firmer priors."
)


def family_posterior(
    data: Data,
    response: FamilyResponse,
    kernel: Kernel,
    prior: Prior | None,
    trend: TrendLike,
    init: Mapping[str, float] | None,
    options: ChainOptions,
    key: Array,
) -> Posterior:
    """`infer` for data with a family. Its fit is at the posterior's mode."""
    response.require_bounded_trend(data, trend)
    latent = response.to_latent(data).with_errors(None)
    likelihood = Propagated(latent, trend=trend, family=response.family)
    with one_blas_thread():
        scorer = Scorer(likelihood.detrended, response.latent_family(data), kernel)
        space, (objective, search) = scorer.space, plan_latent_search(scorer, prior, init)
        model = Model.of(latent_priors(prior, scorer, search.start)[0], space)
        sampler = KernelSampler(model, jax.random.fold_in(key, 2), options)
        blank = ProfiledLikelihood(**vars(blank_tables(size := len(space.names))))
        sampler.compile_for(Unpenalised(blank, objective.penalty), size)
        mode = find_mode(objective, search)
        fit = _fit(likelihood, scorer, search, mode)
        if response.transforms != (IDENTITY,):
            fit = replace(fit, transforms=response.transforms, original=response.recorded(data))
        around, scoring = search._replace(start=mode.vector), mode.scoring
        profiler = Profiler(
            replace(fit, space=objective.space),
            around,
            scoring,
            fit.information,
            sensitivity,
            None,
            objective,
        )
        tables = ProfiledLikelihood(**vars(tabulate(profiler, 0.0)))
        priors, descriptions = latent_priors(prior, scorer, mode.vector)
        chains = sampler._replace(model=Model.of(priors, space))(
            Unpenalised(tables, objective.penalty), tables.reference, tables.axes @ tables.axes.T
        )
        coefficients, collinear = _coefficients(scorer, likelihood.detrended, chains.draws)
    return make_posterior(
        {name: np.asarray(draws) for name, draws in space.constrain(chains.draws).items()},
        chains.statistics,
        sampler=options.sampler,
        priors=descriptions,
        fit=fit,
        doubts=(*map(_LOST.format, sorted(profiler.lost)), *collinear),
        coefficients=coefficients,
    )


def quantile_residuals(fit: Fit) -> Data:
    """The randomised quantile residual of each value, when it is predicted from the others."""
    data, family = fit.likelihood.field, require_family(fit.likelihood.family)
    response = FamilyResponse(fit.transforms or (IDENTITY,), family=family)
    residuals = np.full(data.shape, np.nan)
    with one_blas_thread():
        scorer = Scorer(fit.likelihood.detrended, response.latent_family(data), fit.space.template)
        scorer.adapt_to(fit.vector)
        residuals[data.mask] = scorer.held_out(fit.vector).residuals()
    return data.with_values(residuals)


def _fit(likelihood: Propagated, scorer: Scorer, search: Search, mode: Optimum) -> Fit:
    """The mode as a `Fit`, whose warnings are issued."""
    space, vector = scorer.space, np.asarray(mode.vector)
    evaluation = scorer.nearest(vector)
    problems = (
        *mixed_units(likelihood.field.labels, space.template),
        *likelihood.problems_at(scorer.kernel_at(vector)),
        *unconverged(evaluation.pseudo),
        *scorer.misfit_at(vector),
        *[_NO_MODE] * (not mode.converged and not _is_near(mode)),
    )
    return Fit(
        likelihood=likelihood,
        space=space,
        search=search,
        vector=vector,
        log_likelihood=evaluation.evidence,
        information=np.asarray(mode.scoring.information),
        converged=bool(mode.converged),
        at_bound=np.asarray(mode.at_bound),
        warnings=warn(problems),
        notes=_censoring_note(scorer),
    )


def _censoring_note(scorer: Scorer) -> tuple[str, ...]:
    """The user may not have named `Censored`, so the result says what it did to the values."""
    _, _, values, _, family = scorer.observed
    count = 0 if family.link else np.count_nonzero(family.open_sides(values))
    return (f"{count:,} of the {len(values):,} values are censored at their limits.",) * bool(count)


def _is_near(mode: Optimum) -> bool:
    """Whether it is within a standard deviation, which the profiles make up for."""
    score, information = mode.scoring.score * ~mode.at_bound, np.asarray(mode.scoring.information)
    return bool(score @ inverse(information) @ score < 1)


def _coefficients(
    scorer: Scorer, detrended: Detrended, draws: np.ndarray
) -> tuple[dict[str, Coefficient], list[str]]:
    """The moments of the trend's coefficients, averaged over the kernel.

    On the scale of a link they grow with the amplitude, so its uncertainty is a large part of
    theirs.
    """
    if not (detrended.covariate_names or detrended.trend == 0):
        return {}, []

    def in_blocks(vector: np.ndarray) -> np.ndarray:
        in_basis = scorer.trend_estimate(vector, _COEFFICIENT_TOLERANCE)
        means, covariance = detrended.in_own_columns(*in_basis)
        return np.array([means, covariance.diagonal()])

    vectors = draws.reshape(-1, draws.shape[-1])
    means, variances = np.stack([*map(in_blocks, sigma_points(scorer.space, vectors))], axis=1)
    if len(scorer.blocks) > 1:
        # Blocks overstate the precision of a smooth column. A solve with all the values does not,
        # but is dear, so it is made at one central kernel and corrects the blocks at the others.
        vector, pseudo, _ = scorer.nearest(np.median(vectors, axis=0))
        whole = Detrended(scorer.as_data(pseudo), detrended.named_trend)
        solved, covariance = whole.trend_estimate(scorer.kernel_at(vector))
        rough_means, rough_variances = in_blocks(vector)
        means += solved - rough_means
        variances *= covariance.diagonal() / rough_variances
    sds = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    return named_coefficients(detrended.column_names(), means.mean(axis=0), sds)
