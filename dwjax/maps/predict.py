"""Fill the gaps of a field, with a kernel or with a posterior."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.threads import one_blas_thread
from dwjax._runtime.tracing import require_concrete
from dwjax.data.field import Field
from dwjax.data.kinds import Data, as_replicates
from dwjax.data.points import Points
from dwjax.data.replicates import Axis, Replicates
from dwjax.data.trend import ResolvedTrend, Trend, TrendLike, for_each_variable
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import require_variables
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.destinations import Destination, find_destination
from dwjax.maps.ensemble import Ensemble
from dwjax.maps.from_fit import fitted_response, fitted_trend, in_fitted_order, other_frame
from dwjax.maps.gaussian_tasks import gaussian_tasks
from dwjax.maps.joint_result import Predictions
from dwjax.maps.kriging import Kriged, Kriging, Neighbours
from dwjax.maps.mixture import mixture, posterior_params
from dwjax.maps.replicates import fitted_replicates, predict_each
from dwjax.maps.result import Prediction
from dwjax.maps.roughness import local_roughness
from dwjax.maps.task import Region, Task
from dwjax.response.censored import with_censoring
from dwjax.response.family import Family
from dwjax.response.transforms import TransformLike
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.solver import MAX_ITERATIONS

_TARGETS = ("observation", "latent")
_KERNEL_TOLERANCE = 1e-9  # the relative residual at which a solve stops
_POSTERIOR_TOLERANCE = 1e-4  # looser and faster, since that mean has Monte Carlo error anyway
_CHEAP_TO_KRIGE = 2000  # values, observed and wanted, up to which a family gets all its kernels
# Each of these brings a warning.
_DOUBTFUL_ZERO_MEAN = 5  # standard deviations between the data's average and a mean fixed at zero
_DOUBTFUL_RESIDUAL = 1e-6  # the relative residual of a solve that rounding error stopped
_DOUBTFUL_EXCESS = 1.5  # the factor by which the sweep's sd is known to be too wide


def predict(
    field: Data | ArrayLike,
    posterior_or_kernel: Posterior | Fit | Kernel,
    *,
    at: Field | Points | ArrayLike | None = None,
    key: KeyLike = 0,
    num_draws: int = 20,
    trend: TrendLike = "auto",
    trend_at: TrendLike = None,
    replicates: Axis | None = None,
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
        replicates: As in `infer`, and a posterior remembers it. Each is predicted from its own
            values, and the result has the shape of the stack.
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
    require_concrete("predict", field, posterior_or_kernel, key)
    key, source = as_key(key), posterior_or_kernel
    (kernel, fit), (field, family) = _kernel_and_fit(source), with_censoring(field, family)
    data = as_replicates(field, fitted_replicates(field, fit) if replicates is None else replicates)
    num_draws = require_count("num_draws", num_draws, minimum=0)
    max_iterations = require_count("max_iterations", max_iterations)
    if not isinstance(target, str) or target not in _TARGETS:
        raise ValueError(f'target must be "observation" or "latent", not {target!r}.')
    if not isinstance(local_variance, bool | np.bool_):
        raise ValueError(f"local_variance is True or False, not {local_variance!r}.")
    if isinstance(data, Replicates) and any(each is not None for each in (at, trend_at, family)):
        raise ValueError(
            "Replicates are predicted at their own cells, and have no family. For `at`, `trend_at` "
            "or `family`, pass one replicate in place of the stack."
        )
    if not is_concrete((data, kernel, key)):
        raise TypeError("predict compiles its own stages: call it outside jit, vmap and grad.")
    require_variables(kernel, len(data.variables), data.num_axes)
    data = ordered_for(data, kernel)
    data, trend, region = in_fitted_order(data, fit, trend, region)
    data, response = fitted_response(data, fit, transform, family)
    if local_variance and response.family:
        raise ValueError("local_variance is for Gaussian values. With a family, leave it out.")
    if isinstance(trend, str) and trend == "auto":
        trend = 0 if fit is None else fitted_trend(fit, data)

    def predict_one(data: Data, trend: TrendLike, region: Region, key: Array) -> Any:
        resolved = data.resolve_trend(trend)
        response.require_bounded_trend(data, resolved)
        return latent_map(
            find_destination(data, at, region, resolved, trend_at).under(response),
            resolved,
            source,
            key,
            num_draws,
            target=target,
            smooth=target == "latent" or response.has_link,
            local_variance=local_variance,
            max_iterations=max_iterations,
        ).result()

    with showing_progress(progress):
        if isinstance(data, Replicates):
            return predict_each(data, trend, region, key, predict_one)
        return predict_one(data, trend, region, key)


def latent_map(
    destination: Destination,
    trend: ResolvedTrend,
    source: Posterior | Fit | Kernel,
    key: Array,
    num_draws: int,
    *,
    target: str = "observation",
    smooth: bool = False,
    local_variance: bool = False,
    max_iterations: int = MAX_ITERATIONS,
) -> LatentMap:
    """`predict` on the latent scale. If `smooth`, observed cells with noise are predicted too."""
    (kernel, fit), latent = _kernel_and_fit(source), target == "latent"
    problems = other_frame(destination.data, fit) + destination.problems()
    problems += destination.problems_with(kernel)
    typical = destination.layout.covariance(kernel)
    if smooth:
        if np.any(typical.noise.diagonal() == 1):
            raise ValueError(f'{kernel!r} is all noise. Use target="observation".')
        destination = destination.smoothing(typical.noise.diagonal() > 0)
    task = destination.task(trend)
    task.require_room(num_draws)
    is_dear = len(task.observed) + len(task.targets) > _CHEAP_TO_KRIGE
    params = _typical_params(source)
    models = [(kernel, params)]
    if isinstance(source, Posterior) and fit is not None:
        models = [(fit.space.with_params(x), x) for x in posterior_params(source, key, is_dear)]
    kernels = [member for member, _ in models]
    tolerance = _KERNEL_TOLERANCE if len(kernels) == 1 else _POSTERIOR_TOLERANCE

    def krige(model: tuple[Kernel, dict], generators: list[np.random.Generator]) -> Kriged:
        covariance = typical if model[0] is kernel else task.layout.covariance(model[0])
        kriging = Kriging(tasks(covariance, model[1]), covariance, neighbours)
        kriged = kriging.exact(generators, latent, tolerance, max_iterations)
        return kriged if latent else tasks.as_observed(kriged, kriging)

    kriged, ensemble = Kriged.of_nothing(num_draws), None
    with one_blas_thread():
        tasks = gaussian_tasks(destination, task, typical, params)
        task = tasks(typical)
        neighbours = Neighbours(task, typical)
        if len(task.targets):
            kriged, members = mixture(krige, models, num_draws, key)
            ensemble = Ensemble.of(task, neighbours, kernels, members, latent)
            if local_variance:
                innovations = Kriging(task, typical, neighbours).trend.innovations
                factors = local_roughness(task.layout, task.observed, innovations, task.targets)
                kriged, ensemble = kriged.scaled(factors), ensemble.scaled(factors)

    problems += tasks.problems + _nonzero_means(task, trend.trend, typical)
    problems += _inaccuracies(kriged, len(kernels))
    inherited = source.warnings if isinstance(source, Posterior | Fit) else ()
    issued = warn(problem for problem in problems if problem not in inherited)
    return LatentMap(destination.given(params), kriged, ensemble, (*inherited, *issued), target)


def _typical_params(source: Posterior | Fit | Kernel) -> dict[str, float]:
    """The estimates, among which a family finds any that are its own. A kernel has none."""
    if isinstance(source, Posterior) and source.fit is not None:
        return source.fit.space.medians(source.draws)
    return source.params if isinstance(source, Fit) else {}


def _inaccuracies(kriged: Kriged, num_kernels: int) -> list[str]:
    problems = []
    if num_kernels == 1 and kriged.residual > _DOUBTFUL_RESIDUAL:
        problems.append(
            f"Rounding error stopped the solve at a relative residual of {kriged.residual:.1g}, so "
            "the mean may be off by that share of the sd. Add a Nugget, or enlarge it."
        )
    if kriged.excess > _DOUBTFUL_EXCESS:
        problems.append(
            "The kernel is too smooth for nearby values to stand in for all of them, so in places "
            f"the sd and the draws are at least {kriged.excess:.2g} times too wide. Add a Nugget, "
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


def _nonzero_means(task: Task, trend: Trend, covariance: Covariance) -> list[str]:
    """A warning for each variable whose mean is fixed at zero, if its values are far from that."""
    problems, trends = [], for_each_variable(trend, len(covariance.sds))
    for variable in (index for index, each in enumerate(trends) if each is None):
        rows, sd = task.variables == variable, covariance.sds[variable]
        average = np.average(task.values[rows], weights=1 / (sd**2 + task.error_sds[rows] ** 2))
        if abs(average) > _DOUBTFUL_ZERO_MEAN * sd:
            problems.append(
                "The trend is None, which fixes the mean at zero, but the data average "
                f"{average:.3g}. If the kernel was fitted to detrended data, pass the degree "
                "removed as `trend`."
            )
    return problems
