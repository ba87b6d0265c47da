"""Fill the gaps of a field, with a kernel or with a posterior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax.domain.data import Data, as_data, as_single, count_variables, lag_axes, members
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.grid import Grid
from dwjax.domain.points import Points
from dwjax.domain.trend import Trend, TrendLike, for_each_variable
from dwjax.fitting.fit import Fit
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import require_variables
from dwjax.linalg.lag_table import at_lag_zero
from dwjax.linalg.point_factor import require_point_kernel
from dwjax.prediction.cells import Region, independent_columns, region_mask
from dwjax.prediction.conditioning import Task, condition
from dwjax.prediction.from_fit import fitted_trend, in_fitted_order, other_frame
from dwjax.prediction.joint_result import Predictions, as_result
from dwjax.prediction.models import Kernels
from dwjax.prediction.nearby import condition_nearby
from dwjax.prediction.places import Places, make_places
from dwjax.prediction.result import Prediction
from dwjax.runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.memory import require_memory
from dwjax.runtime.progress import showing_progress
from dwjax.sampling.posterior import Posterior
from dwjax.spectral.truncation import truncation_problems

_TARGETS = ("observation", "latent")
_DOUBTFUL_ZERO_MEAN = 5  # standard deviations
_BYTES_PER_CELL, _BYTES_PER_PLACE = 1500, 3000


class _Request(NamedTuple):
    kernels: Kernels
    typical: Kernel
    num_draws: int
    key: Array
    target: str
    local_variance: bool


def predict(
    field: Data | ArrayLike,
    posterior_or_kernel: Posterior | Fit | Kernel,
    *,
    at: Field | Points | ArrayLike | None = None,
    key: KeyLike = 0,
    num_draws: int = 20,
    trend: TrendLike = "auto",
    trend_at: TrendLike = None,
    region: Region = None,
    target: str = "observation",
    local_variance: bool = False,
    max_iterations: int = 2000,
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
            of a `Field`. Each place is then kriged from about a hundred values, near and far.
        key: A JAX key or an integer.
        num_draws: How many draws to keep. They also serve for the sd, which uses at least 20.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. "auto" is the
            trend that a posterior or a fit was made with, and an unknown constant for a kernel.
        trend_at: The covariates at the places in `at`, if the trend has any.
        region: True at the cells wanted; the others come back as NaN. By default, every cell.
            For `Fields` it may map their names to a region each.
        target: "observation" is what would have been measured, nugget included, so observed cells
            keep their values, with sd 0. "latent" is the field without any `Nugget`, so observed
            cells are smoothed.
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
    require_variables(kernel, count_variables(data), lag_axes(data))
    data = ordered_for(data, kernel)
    data, trend, region = in_fitted_order(data, fit, trend, region)
    if isinstance(trend, str) and trend == "auto":
        trend = 0 if fit is None else fitted_trend(fit, data)
    resolved = data.resolve_trend(trend)
    kernels = Kernels.of(source if isinstance(source, Posterior) else kernel, key)
    request = _Request(kernels, kernel, num_draws, key, target, local_variance)

    with showing_progress(progress):
        if at is not None:
            one = as_single(data, "Prediction with `at`")
            found = [_at_places(one, make_places(one, at, region, resolved, trend_at), request)]
        elif isinstance(data, Points):
            raise ValueError("Say where to predict, with `at`: coordinates, Points or a Field.")
        else:
            found = _in_the_gaps(
                data, resolved.trend, region_mask(region, data), request, max_iterations
            )
    inherited = source.warnings if isinstance(source, Posterior | Fit) else ()
    problems = (*other_frame(data, fit), *found[0].warnings)
    doubts = (*inherited, *warn(p for p in problems if p not in inherited))
    return as_result(data, [replace(each, warnings=doubts) for each in found])


def _in_the_gaps(
    field: Field | Fields, trend: Trend, region: np.ndarray, request: _Request, max_iterations: int
) -> list[Prediction]:
    """One for each variable."""
    grid, kernels, each = field.grid, request.kernels, members(field)
    require_prediction_memory(grid, request.num_draws)
    stacked = (len(each), *grid.shape)
    mean = np.where(region, field.values, np.nan).reshape(stacked)
    sd = np.where(region, 0.0, np.nan).reshape(stacked)
    draws = np.repeat(mean[None], request.num_draws, 0)
    table, noise = kernels.average(grid, request.target == "latent")
    # Without noise to remove, an observed cell is known.
    is_noisy = np.reshape(noise.diagonal() > 0, (-1,) + (1,) * grid.ndim)
    wanted = region & (~grid.mask | is_noisy)
    targets = np.flatnonzero(wanted)
    columns = independent_columns(grid, trend, targets)
    problems = truncation_problems(request.typical, grid)
    trends, variances = for_each_variable(trend, len(each)), at_lag_zero(table).diagonal()
    for own, own_trend, variance in zip(each, trends, variances, strict=True):
        problems += _nonzero_mean(own.values, own_trend, variance)
    effort = 0.0, 0, 0.0
    if len(targets):
        task = Task(
            field, kernels, table, noise, targets, columns, max_iterations, request.local_variance
        )
        found = condition(task, request.num_draws, request.key)
        mean[wanted], sd[wanted] = found.mean, np.sqrt(found.variance)
        draws[:, wanted], effort = found.draws, (found.sd_error, found.iterations, found.residual)
        problems += found.problems
    return [
        Prediction(mean[i], sd[i], draws[:, i], own, *effort, request.target, tuple(problems))
        for i, own in enumerate(each)
    ]


def _at_places(data: Field | Points, places: Places, request: _Request) -> Prediction:
    kernels, kernel, num_draws, key, target, local_variance = request
    observed = places.sites[: len(places.values)]
    require_point_kernel(kernel, observed.geographic, observed.first_repeat())
    needed = (_BYTES_PER_PLACE + 16 * num_draws) * len(places.sites.positions)
    require_memory(needed, f"Predicting with {num_draws} draws", "Ask for fewer draws or places.")
    (mean, sd), wanted = np.full((2, *places.region.shape), np.nan), places.region
    draws = np.full((num_draws, *wanted.shape), np.nan)
    found = condition_nearby(
        places, kernels, kernel, num_draws, key, target == "latent", local_variance
    )
    mean[wanted], sd[wanted], draws[:, wanted], error = found
    variance = np.max(np.square(found[1])) + np.var(places.values)
    problems = places.problems() + _nonzero_mean(places.values, places.trend, variance)
    return Prediction(mean, sd, draws, data, error, 0, 0.0, target, tuple(problems), at=places.at)


def require_prediction_memory(grid: Grid, num_draws: int) -> None:
    """Refuse a prediction that cannot fit on the device."""
    require_memory(
        (_BYTES_PER_CELL * len(grid.each) + 16 * num_draws) * grid.mask.size,
        f"Predicting with {num_draws} draws",
        "Ask for fewer draws, or cut the field into overlapping parts.",
    )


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


def _nonzero_mean(values: np.ndarray, trend: Trend, variance: float) -> list[str]:
    average = np.nanmean(values)
    if trend is not None or abs(average) <= _DOUBTFUL_ZERO_MEAN * np.sqrt(variance):
        return []
    return [
        f"The trend is None, which fixes the mean at zero, but the data average {average:.3g}. "
        "If the kernel was fitted to detrended data, pass the degree removed as `trend`."
    ]
