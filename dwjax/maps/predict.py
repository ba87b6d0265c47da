"""Fill the gaps of a field, with a kernel or with a posterior."""

from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.threads import one_blas_thread
from dwjax.data.field import Field
from dwjax.data.kinds import Data, as_data
from dwjax.data.points import Points
from dwjax.data.trend import Trend, TrendLike, for_each_variable
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import require_variables
from dwjax.maps.back_transform import on_data_scale
from dwjax.maps.destinations import Destination, Gaps, find_destination
from dwjax.maps.ensemble import Ensemble
from dwjax.maps.from_fit import (
    fitted_family,
    fitted_transforms,
    fitted_trend,
    in_fitted_order,
    other_frame,
)
from dwjax.maps.joint_result import Predictions, as_result
from dwjax.maps.kriging import Kriged, Kriging, Neighbours
from dwjax.maps.mixture import mixture, posterior_kernels
from dwjax.maps.result import Prediction
from dwjax.maps.roughness import local_roughness
from dwjax.maps.task import Region
from dwjax.maps.with_family import GaussianTasks
from dwjax.response.family import Family
from dwjax.response.latent_scale import LatentScale
from dwjax.response.transforms import TransformLike, transformed
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.density import truncation_problems
from dwjax.spatial.point_draws import require_point_kernel
from dwjax.spatial.solver import MAX_ITERATIONS

_TARGETS = ("observation", "latent")
_DOUBTFUL_ZERO_MEAN = 5  # standard deviations
# A posterior's mean has Monte Carlo error anyway, so its solves need less accuracy.
_KERNEL_TOLERANCE, _POSTERIOR_TOLERANCE, _DOUBTFUL_RESIDUAL = 1e-9, 1e-4, 1e-6
_DOUBTFUL_EXCESS = 1.5
_CHEAP_TO_KRIGE = 2000  # values, observed and wanted


def predict(
    field: Data | ArrayLike,
    posterior_or_kernel: Posterior | Fit | Kernel,
    *,
    at: Field | Points | ArrayLike | None = None,
    key: KeyLike = 0,
    num_draws: int = 20,
    trend: TrendLike = "auto",
    trend_at: TrendLike = None,
    transform: TransformLike = None,
    family: Family | None = None,
    region: Region = None,
    target: str = "observation",
    local_variance: bool = False,
    max_iterations: int = MAX_ITERATIONS,
    progress: bool | None = None,
) -> Prediction | Predictions:
    """The mean, the sd and joint draws of a field, given its observed cells.

    This is universal kriging on all the data, so the sd and the draws include the uncertainty of
    the trend. For `Fields` it is cokriging: the result maps each name to that variable's prediction
    from them all.

    Args:
        field: A `Field`, `Fields` or `Points`, or an array to make a field from.
        posterior_or_kernel: A `Posterior` to average over, or a `Fit` or a kernel to take as known.
        at: Where to predict, if not in a field's gaps: coordinates as rows, `Points`, or the cells
            of a `Field`.
        key: A JAX key or an integer.
        num_draws: How many joint draws to make. The sd does not depend on them.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. "auto" is the
            trend that a posterior or a fit was made with, and an unknown constant for a kernel.
        trend_at: The covariates at the places in `at`, if the trend has any.
        transform: As in `infer`, where the kernel and the trend describe transformed values. Give
            the data as they are: the result is on their scale too. A posterior remembers its own.
        family: As in `infer`, and a posterior remembers this too. The result is then the rate for a
            unit of exposure, the probability, or the censored value. Rates and probabilities are
            predicted at observed cells too. The latent target is not censored.
        region: True at the cells wanted; the others come back as NaN. By default, every cell.
            For `Fields` it may map their names to a region each.
        target: "observation" is what would have been measured, nugget included, so observed cells
            keep their values, with sd 0. "latent" is the field without any `Nugget`, so observed
            cells are smoothed, as are those with known errors. A new place has no known error, so
            neither target includes one.
        local_variance: Whether the sd and the draws follow the roughness of the nearby data, where
            the kernel takes it to be the same everywhere. The mean is not affected.
        max_iterations: The limit for one solve.
        progress: Whether to show progress bars. By default, only in a terminal or a notebook.

    Raises:
        RuntimeError: If a solve does not converge.
    """
    require_float64()
    data, key, source = as_data(field), as_key(key), posterior_or_kernel
    num_draws = require_count("num_draws", num_draws, minimum=0)
    max_iterations = require_count("max_iterations", max_iterations)
    if not isinstance(target, str) or target not in _TARGETS:
        raise ValueError(f'target must be "observation" or "latent", not {target!r}.')
    if not isinstance(local_variance, bool | np.bool_):
        raise ValueError(f"local_variance is True or False, not {local_variance!r}.")
    kernel, fit = _kernel_and_fit(source)
    if not is_concrete((data, kernel, key)):
        raise TypeError("predict compiles its own stages: call it outside jit, vmap and grad.")
    require_variables(kernel, len(data.variables), data.num_axes)
    data = ordered_for(data, kernel)
    data, trend, region = in_fitted_order(data, fit, trend, region)
    original, transforms = fitted_transforms(data, fit, transform)
    latent, scale = target == "latent", None
    if (family := fitted_family(original, fit, family)) is None:
        data = transformed(original, transforms)
    else:
        if local_variance:
            raise ValueError("local_variance is for Gaussian values. With a family, leave it out.")
        scale = LatentScale.of(original, family, transforms[0])
        original, data, transforms = (
            scale.original,
            scale.with_rough_errors(),
            (scale.output(latent),),
        )
    if isinstance(trend, str) and trend == "auto":
        trend = 0 if fit is None else fitted_trend(fit, data)
    resolved, linked = data.resolve_trend(trend), bool(family and family.link)
    if scale:
        scale.require_bounded_trend(resolved)
    destination = find_destination(data, at, region, resolved, trend_at)
    destination, typical, problems = _prepared(destination, kernel, latent or linked)
    task = destination.task(resolved)
    task.require_room(num_draws)
    with one_blas_thread():
        tasks = scale and GaussianTasks(task, scale.observed_family(), typical)
    task = tasks(typical) if tasks else task
    neighbours = Neighbours(task, typical)
    is_dear = len(task.observed) + len(task.targets) > _CHEAP_TO_KRIGE
    kernels = posterior_kernels(source, key, is_dear) if isinstance(source, Posterior) else [kernel]
    tolerance = _KERNEL_TOLERANCE if len(kernels) == 1 else _POSTERIOR_TOLERANCE

    def krige(own: Kernel, generators: list[np.random.Generator]) -> Kriged:
        covariance = typical if own is kernel else task.layout.covariance(own)
        kriging = Kriging(tasks(covariance) if tasks else task, covariance, neighbours)
        found = kriging.exact(generators, latent, tolerance, max_iterations)
        return tasks.as_observed(found, kriging) if tasks and not latent else found

    found, ensemble = Kriged.of_nothing(num_draws), None
    if len(task.targets):
        with showing_progress(progress), one_blas_thread():
            found, members = mixture(krige, kernels, num_draws, key)
            ensemble = Ensemble.of(task, neighbours, kernels, members, latent)
            if local_variance:
                innovations = Kriging(task, typical, neighbours).trend.innovations
                factors = local_roughness(task.layout, task.observed, innovations, task.targets)
                found, ensemble = found.scaled(factors), ensemble.scaled(factors)

    problems += tasks.problems if tasks else _nonzero_means(data, resolved.trend, typical)
    problems += _inaccuracies(found, len(kernels))
    inherited = source.warnings if isinstance(source, Posterior | Fit) else ()
    new = (problem for problem in (*other_frame(data, fit), *problems) if problem not in inherited)
    each = destination.results(found, ensemble, target, (*inherited, *warn(new)))
    if scale:
        family = scale.family if linked or not latent else None
        each = [replace(own, field=scale.original, family=family) for own in each]
    return as_result(original, on_data_scale(each, original, transforms))


def _prepared(
    destination: Destination, kernel: Kernel, latent: bool
) -> tuple[Destination, Covariance, list[str]]:
    """The destination and its covariance, once the kernel is known to suit it, and any doubts."""
    data = destination.data
    if isinstance(destination, Gaps):
        problems = truncation_problems(kernel, destination.data.grid)
    else:
        observed = destination.layout.observed
        repeat = None if data.gridded else observed.first_repeat(data.observed_errors)
        require_point_kernel(kernel, observed.geographic, repeat)
        problems = destination.problems()
    covariance = destination.layout.covariance(kernel)
    noise = covariance.noise.diagonal()
    if latent and np.any(noise == 1):
        raise ValueError(f'{kernel!r} is all noise. Use target="observation".')
    if latent and isinstance(destination, Gaps):
        has_error = False if data.errors is None else data.errors.reshape(len(noise), -1) > 0
        destination = Gaps(destination.data, destination.region, (noise[:, None] > 0) | has_error)
    return destination, covariance, problems


def _inaccuracies(found: Kriged, num_kernels: int) -> list[str]:
    problems = []
    if num_kernels == 1 and found.residual > _DOUBTFUL_RESIDUAL:
        problems.append(
            f"Rounding error stopped the solve at a relative residual of {found.residual:.1g}, so "
            "the mean may be off by that share of the sd. Add a Nugget, or enlarge it."
        )
    if found.excess > _DOUBTFUL_EXCESS:
        problems.append(
            "The kernel is too smooth for nearby values to stand in for all of them, so in places "
            f"the sd and the draws are at least {found.excess:.2g} times too wide. Add a Nugget, "
            "enlarge it, or use a Matérn."
        )
    return problems


def _kernel_and_fit(source: object) -> tuple[Kernel, Fit | None]:
    """A typical kernel, and the fit behind it if there is one."""
    if isinstance(source, Posterior):
        if source.fit is None:
            raise ValueError(
                "This posterior has no fit behind it, so its kernel is not known. Build a kernel "
                "from its draws, and pass that."
            )
        return source.kernel, source.fit
    if isinstance(source, Fit):
        return source.kernel, source
    if not isinstance(source, Kernel | type):
        raise TypeError(
            "predict takes a field and then a Posterior, a Fit or a kernel, not "
            f"{type(source).__name__}. Get a posterior from dwjax.infer or dwjax.sample."
        )
    require_complete(require_kernel(source))
    return source, None  # type: ignore[return-value]


def _average(data: Data, sd: float) -> float:
    """The mean of one variable, in which values with large errors count for little."""
    errors = data.observed_errors
    weights = None if errors is None else 1 / (sd**2 + errors**2)
    return float(np.average(data.values[data.mask], weights=weights))


def _nonzero_means(data: Data, trend: Trend, covariance: Covariance) -> list[str]:
    trends = for_each_variable(trend, len(data.variables))
    averages = map(_average, data.variables, covariance.sds)
    return [
        f"The trend is None, which fixes the mean at zero, but the data average {average:.3g}. "
        "If the kernel was fitted to detrended data, pass the degree removed as `trend`."
        for own, average, sd in zip(trends, averages, covariance.sds, strict=True)
        if own is None and abs(average) > _DOUBTFUL_ZERO_MEAN * sd
    ]
