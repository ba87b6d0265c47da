"""From a field to a calibrated posterior, in one call."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_float64, warn
from dwjax._runtime.compilation import compile_ahead
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.tracing import require_concrete
from dwjax.data.errors import WASTEFUL_LOSS
from dwjax.data.kinds import Data, as_replicates
from dwjax.data.replicates import Axis, Replicates
from dwjax.data.trend import TrendLike
from dwjax.inference.adjust.adjust import (
    adjust,
    check_adjust_options,
    likely_function,
    method_for,
    require_one_field,
)
from dwjax.inference.adjust.base import Adjustment
from dwjax.inference.adjust.simulated import Simulator
from dwjax.inference.chain_setup import ChainOptions, chain_options
from dwjax.inference.checks.checks import check_fit
from dwjax.inference.fit import Fit, fit_quietly, space_for
from dwjax.inference.likelihoods import BY_CHOICE, CHOICES
from dwjax.inference.posterior import Posterior
from dwjax.inference.priors import Prior, check_priors, with_defaults
from dwjax.inference.sample import KernelSampler, Model, sample
from dwjax.inference.taper_choice import refit_with_best_taper
from dwjax.kernels.base import Kernel, has_part, require_kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.spectral import SpectralKernel
from dwjax.kernels.variables import for_variables
from dwjax.response.censored import with_censoring
from dwjax.response.family import Family, require_family
from dwjax.response.propagation.posterior import family_posterior
from dwjax.response.propagation.space import latent_space
from dwjax.response.response import FamilyResponse
from dwjax.response.transforms import IDENTITY, TransformLike, resolve_transforms, transformed
from dwjax.spatial.lag_table import all_lags, cross_table, with_mean_error
from dwjax.spatial.likelihood import Expansion, Likelihood, Scoring, expand
from dwjax.spatial.replicated import one_replicate
from dwjax.whittle.likelihood import DebiasedWhittle, least_unbroken_share, mean_pooling_loss
from dwjax.whittle.probes import ScoreForms
from dwjax.whittle.stencils import BROKEN_SHARE, filter_for_covariance
from dwjax.whittle.taper import Taper


@dataclass(frozen=True)
class Pipeline:
    """`infer`'s two halves, so that a coverage study can put several posteriors on one fit.

    A saved study's header holds these fields by name, so a study that was begun before a field was
    added or renamed resumes only if `resume_journal` allows for it.
    """

    kernel: Kernel
    prior: Prior | None
    trend: TrendLike = 0
    taper: Taper = "auto"
    frequencies: ArrayLike | None = None
    init: Mapping[str, float] | None = None
    num_simulations: int | Mapping[str, int] | None = None
    simulator: Simulator | None = None
    interpolate: bool = True
    sampler: str = "nuts"
    num_chains: int = 4
    num_samples: int = 1000
    num_warmup: int = 300
    prewhiten: bool | str = "auto"
    likelihood: str = "auto"

    @property
    def prewhitens(self) -> bool:
        """Whether to prewhiten: "auto" does, unless the call sets `taper` or `frequencies`."""
        if isinstance(self.prewhiten, bool | np.bool_):
            return bool(self.prewhiten)
        if not (isinstance(self.prewhiten, str) and self.prewhiten == "auto"):
            raise ValueError(f'prewhiten is "auto", True or False, not {self.prewhiten!r}.')
        return self.leaves_taper and self.frequencies is None

    @property
    def leaves_taper(self) -> bool:
        """Whether the taper is "auto"."""
        return isinstance(self.taper, str) and self.taper == "auto"

    def check(self, data: Data, adjustment: str | None, family: Family | None = None) -> None:
        """Raise now for any option that would raise after the slow steps."""
        _ = self.prewhitens
        check_priors(self.prior, latent_space(self.kernel, family), data.num_axes)
        self._chain_options()
        if adjustment not in (None, "none"):
            check_adjust_options(adjustment, self._simulations(adjustment), self.simulator)
            require_one_field(adjustment, data)

    def fit(self, data: Data, key: Array, adjustment: str | None = "auto") -> Fit:
        """Fit, after choosing the likelihood, filters and taper wherever they are "auto"."""
        likelihood = self.make_likelihood(data, adjustment)
        self._compile_ahead(likelihood, adjustment, key)
        fit = fit_with_kernel_filters(likelihood, self.kernel, self.init)
        if self.leaves_taper and not self.prewhitens:
            fit = refit_with_best_taper(fit, jax.random.fold_in(key, 0))
        if self.likelihood == "auto" and (reason := self._against_whittle(data, adjustment)):
            fit = replace(fit, notes=(reason, *fit.notes))
        warn(fit.warnings)
        return fit

    def make_likelihood(self, data: Data, adjustment: str | None) -> Likelihood:
        """The likelihood of these data. If its taper is to be chosen, it has none yet."""
        data = ordered_for(data, self.kernel)
        row = BY_CHOICE[self.likelihood_for(data, adjustment)]
        taper = None if self.leaves_taper else self.taper
        return row.make(
            data, self.trend, taper=taper, frequencies=self.frequencies, prewhiten=self.prewhitens
        )

    def likelihood_for(self, data: Data, adjustment: str | None) -> str:
        """The name of the likelihood to use: "auto" is Vecchia's wherever Whittle's is poor."""
        if (choice := self.likelihood) not in CHOICES:
            raise ValueError(f"likelihood is one of {', '.join(CHOICES)}, not {choice!r}.")
        if choice == "auto":
            scattered = not data.gridded or self._against_whittle(data, adjustment)
            choice = "vecchia" if scattered else "whittle"
        if self._sets_spectral_options and "taper" not in BY_CHOICE[choice].options:
            raise ValueError(
                "taper, frequencies and prewhiten belong to the Whittle likelihood. Leave them out."
            )
        return choice

    @property
    def _sets_spectral_options(self) -> bool:
        return not (self.leaves_taper and self.frequencies is None and self.prewhiten == "auto")

    def _against_whittle(self, data: Data, adjustment: str | None) -> str | None:
        """Why a grid gets Vecchia's likelihood, if Whittle's is poor and the call allows it."""
        if not (
            data.gridded
            and len(data.variables) == 1
            and not self._sets_spectral_options
            and adjustment in ("auto", "none", None)
            and not has_part(self.kernel, SpectralKernel)
        ):
            return None
        if (share := least_unbroken_share(data)) < BROKEN_SHARE:
            return (
                f"Only {share:.0%} of the observed cells keep a stencil of neighbours, which is "
                "too few for the Whittle likelihood, so Vecchia's was used."
            )
        if mean_pooling_loss(data) >= WASTEFUL_LOSS:
            return (
                "The errors are so unequal that the Whittle likelihood, which weights all cells "
                "alike, would waste much of the data, so Vecchia's was used."
            )
        return None

    def posterior(self, fit: Fit, adjustment: str | None, key: Array) -> Posterior:
        """Adjust the fit, unless `adjustment` is `None` or "none", and sample."""
        target: Fit | Adjustment = fit
        if adjustment is not None and adjustment != "none":
            target = adjust(
                fit,
                adjustment,
                key=jax.random.fold_in(key, 1),
                num_simulations=self._simulations(adjustment),
                simulator=self.simulator,
                interpolate=self.interpolate,
            )
        return sample(
            target,
            self.prior,
            key=jax.random.fold_in(key, 2),
            sampler=self.sampler,
            num_chains=self.num_chains,
            num_samples=self.num_samples,
            num_warmup=self.num_warmup,
            interpolate=None if self.interpolate else False,
        )

    def check_for_family(self, data: Data, adjustment: str | None) -> None:
        """Raise for any option that has no meaning with a family."""
        given = {
            "replicates": isinstance(data, Replicates),
            "taper, frequencies or prewhiten": self._sets_spectral_options,
            f"likelihood={self.likelihood!r}": self.likelihood != "auto",
            f"adjustment={adjustment!r}": adjustment != "auto",
            "simulator or num_simulations": (self.simulator, self.num_simulations) != (None, None),
            "interpolate=False": not self.interpolate,
        }
        if unused := [name for name, is_given in given.items() if is_given]:
            raise ValueError(
                f"A family has a likelihood and an adjustment of its own, and takes no "
                f"{unused[0]}. Leave that out."
            )

    def family_posterior(self, data: Data, response: FamilyResponse, key: Array) -> Posterior:
        """Fit and sample in one step, as data with a family need."""
        options = self.prior, self.trend, self.init
        return family_posterior(data, response, self.kernel, *options, self._chain_options(), key)

    def _compile_ahead(self, likelihood: Likelihood, adjustment: str | None, key: Array) -> None:
        """The probes and the sampler need only shapes, so they can compile during the fit."""
        space, scales = space_for(likelihood, self.kernel), likelihood.scales
        size = len(space.names)
        compile_ahead(lambda: expand(likelihood.terms, space, np.zeros(size)))
        probed = adjustment in ("auto", "robust", "C1") and not self._simulations(adjustment)
        if probed and self.simulator is None:
            _compile_probes(one_replicate(likelihood), space, key)
        function = likely_function(adjustment and method_for(adjustment, space), size)
        if function is not None and (self.interpolate or adjustment in ("auto", "robust")):
            given = check_priors(self.prior, space, len(scales.steps))
            priors, _ = with_defaults(given, space, scales, dict.fromkeys(space.names, 0.0))
            KernelSampler(Model.of(priors, space), key, self._chain_options()).compile_for(
                function, size
            )

    def _chain_options(self) -> ChainOptions:
        return chain_options(self.sampler, self.num_chains, self.num_samples, self.num_warmup)

    def _simulations(self, adjustment: str) -> int | None:
        count = self.num_simulations
        return count.get(adjustment) if isinstance(count, Mapping) else count


def _compile_probes(likelihood: Likelihood, space: ParameterSpace, key: Array) -> None:
    """Start compiling the probes of J, unless their shapes depend on the estimate."""
    if not isinstance(likelihood, DebiasedWhittle):
        return
    if likelihood.scales.is_large or not likelihood.nearly_efficient:
        return
    vector, spectrum = np.zeros(len(space.names)), np.ones(likelihood.terms.periodogram.shape)
    forms = ScoreForms(*jax.device_put((spectrum, np.stack([spectrum] * len(vector)))))
    blank = Expansion(Scoring(0.0, vector, np.eye(len(vector))), forms)
    probes = likelihood.probes(space, vector, blank)
    compile_ahead(lambda: probes.estimates(key, range(probes.first_pairs)))


def default_likelihood(data: Data, kernel: Kernel, trend: TrendLike) -> Likelihood:
    """The likelihood that `infer` uses with its default options."""
    return Pipeline(kernel, None, trend).make_likelihood(data, "auto")


def infer(
    field: Data | ArrayLike,
    kernel: Kernel,
    prior: Prior | None = None,
    *,
    trend: TrendLike = 0,
    replicates: Axis | None = None,
    transform: TransformLike = None,
    family: Family | None = None,
    taper: Taper = "auto",
    prewhiten: bool | str = "auto",
    likelihood: str = "auto",
    adjustment: str | None = "auto",
    key: KeyLike = 0,
    frequencies: ArrayLike | None = None,
    init: Mapping[str, float] | None = None,
    num_simulations: int | None = None,
    simulator: Simulator | None = None,
    interpolate: bool = True,
    sampler: str = "nuts",
    num_chains: int = 4,
    num_samples: int = 1000,
    num_warmup: int = 300,
    progress: bool | None = None,
) -> Posterior:
    """The calibrated posterior of the parameters that `kernel` leaves out.

    This is `DebiasedWhittle`, `fit`, `adjust` and `sample` in turn, which describe the options not
    listed here. It also checks the fit, and warns of outliers, skew, anisotropy, a second scale and
    uneven roughness. A small prewhitened field is fitted twice, the second time with the filters of
    the fitted kernel, so its estimate differs a little from that of `fit`.

    Args:
        field: A `Field`, `Fields` or `Points`, or an array to make a field from.
        kernel: Parameters that are given stay fixed.
        prior: Names map to NumPyro distributions. Names left out get weak defaults.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. One that
            is categorical or text, or a raster with a colour table, gets a level for each class.
            For `Fields`, a mapping from their names gives each variable its own.
        replicates: The name or number of an axis along which the fields are independent, such as
            the members of an ensemble. They share the kernel, and each has its own gaps and its
            own coefficients of the trend. The posterior remembers it.
        transform: "log", "logit" or a Box-Cox power. The kernel, the priors and the trend then
            describe the transformed values. The posterior remembers it, so that `predict` takes
            and gives values on the data's own scale. For `Fields` it may be a mapping too.
        family: `Poisson`, `NegativeBinomial`, `Binomial` or `Censored`, for values that are not
            Gaussian. The kernel and the trend then describe a latent field, and the options of the
            Whittle likelihood and of the adjustment do not apply. Points that were read with
            values such as "<0.5" get `Censored` by themselves.
        taper: `None`, a name or an array of weights. "auto" is none if the field is prewhitened,
            and otherwise the one that gives the most precise estimate.
        prewhiten: "auto" prewhitens unless `taper` or `frequencies` is set. A call that sets
            them, as the paper does, gets the paper's method unchanged.
        likelihood: "whittle" or "vecchia". "auto" is Whittle's for a grid, unless its gaps are too
            scattered or its errors too unequal, and the call sets none of the options above. The
            summary says which.
        adjustment: "auto", "robust", the paper's "C1" or "C2", or `None` for no adjustment.
        key: A JAX key or an integer.
    """
    require_float64()
    require_concrete("infer", field, kernel, key)
    field, family = with_censoring(field, family)
    field, key = as_replicates(field, replicates), as_key(key)
    pipeline = Pipeline(
        kernel=for_variables(require_kernel(kernel), len(field.variables), field.num_axes),
        prior=prior,
        trend=trend,
        taper=taper,
        prewhiten=prewhiten,
        likelihood=likelihood,
        frequencies=frequencies,
        init=init,
        num_simulations=num_simulations,
        simulator=simulator,
        interpolate=interpolate,
        sampler=sampler,
        num_chains=num_chains,
        num_samples=num_samples,
        num_warmup=num_warmup,
    )
    pipeline.check(field, adjustment, None if family is None else require_family(family))
    field = ordered_for(field, pipeline.kernel)
    transforms = resolve_transforms(transform, field)
    with showing_progress(progress):
        if family is not None:
            pipeline.check_for_family(field, adjustment)
            response = FamilyResponse.of(field, family, transforms[0])
            return pipeline.family_posterior(field, response, key)
        fit = pipeline.fit(transformed(field, transforms), key, adjustment)
        if set(transforms) != {IDENTITY}:
            fit = replace(fit, transforms=transforms, original=field)
        doubts, notes = check_fit(fit, robust=adjustment == "robust")
        warn(doubts)  # now, so that the user can stop before the slow steps
        fit = replace(fit, warnings=(*doubts, *fit.warnings), notes=(*fit.notes, *notes))
        return pipeline.posterior(fit, adjustment, key)


# Fit with a likelihood's prewhitening filters, replace them by those of the kernel, and fit again.
#
# The score has mean zero for fixed filters, but filters from least squares have been fitted to the
# same noise as the score. For a smooth field with gaps, that lowers the estimate of σ by up to a
# tenth of its standard deviation. The kernel's own filters depend on the data only through θ̂, and
# leave no bias that can be measured.

# The first fit only sets the filters, so it stops within this many standard deviations of its
# maximum, which saves about half of its evaluations.
PILOT_DISTANCE = 0.1


def fit_with_kernel_filters(
    first: Likelihood, kernel: Kernel, init: Mapping[str, float] | None = None
) -> Fit:
    """The fit with the kernel's filters, on the same stencils and with the same weights.

    It is the plain fit if the likelihood has no filters, if the data are large, or if either search
    fails to converge.
    """
    # Relative to the standard deviation, the bias falls as the square root of the number of values.
    if not (isinstance(first, DebiasedWhittle) and first.filters) or first.scales.is_large:
        return fit_quietly(first, kernel, init)
    pilot = fit_quietly(first, kernel, init, PILOT_DISTANCE)
    if not pilot.converged:
        return pilot
    refit = fit_quietly(_with_filters_of(first, pilot.kernel), pilot.space.template, pilot.params)
    if not refit.converged:
        return fit_quietly(first, kernel, init)
    # If the estimate lies on a plateau, the adjustment searches again from the original start.
    return replace(refit, search=pilot.search)


def _with_filters_of(likelihood: DebiasedWhittle, kernel: Kernel) -> DebiasedWhittle:
    """The same likelihood, with the kernel's kriging weights as its filters' coefficients."""
    field, weights = likelihood.field, likelihood.taper_weights
    table = cross_table(kernel, field.grid.shape, field.grid.spacing)
    covariances = [
        all_lags(with_mean_error(table[index, index], variable))
        for index, variable in enumerate(field.variables)
    ]
    filters = (filter_for_covariance(f, covariances[f.variable]) for f in likelihood.filters)
    return DebiasedWhittle(
        field,
        trend=likelihood.detrended.named_trend,
        taper=likelihood.taper if weights is None else weights,
        frequencies=likelihood.frequencies,
        prewhiten=tuple(filters),
    )
