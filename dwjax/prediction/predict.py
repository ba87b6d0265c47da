"""Fill the gaps of a field, with a kernel or with a posterior."""

import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.covariates import resolve_trend
from dwjax.domain.field import Field, as_field
from dwjax.domain.grid import Grid
from dwjax.domain.labels.base import to_xarray
from dwjax.domain.trend import Trend, TrendLike
from dwjax.fitting.fit import Fit
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.prediction.cells import independent_columns, region_mask
from dwjax.prediction.conditioning import Task, condition
from dwjax.prediction.models import Kernels
from dwjax.prediction.result import Prediction
from dwjax.runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.memory import require_memory
from dwjax.runtime.progress import showing_progress
from dwjax.sampling.posterior import Posterior
from dwjax.spectral.truncation import truncation_problems

_TARGETS = ("observation", "latent")
_DOUBTFUL_ZERO_MEAN = 5  # standard deviations
_BYTES_PER_CELL = 1500


def predict(
    field: Field | ArrayLike,
    posterior_or_kernel: Posterior | Fit | Kernel,
    *,
    key: KeyLike = 0,
    num_draws: int = 20,
    trend: TrendLike = "auto",
    region: ArrayLike | None = None,
    target: str = "observation",
    local_variance: bool = False,
    max_iterations: int = 2000,
    progress: bool | None = None,
) -> Prediction:
    """The mean, the sd and joint draws of a field, given its observed cells.

    This is universal kriging on all the data, so the sd and the draws include the uncertainty of
    the trend.

    Args:
        field: A `Field`, or an array to make one from.
        posterior_or_kernel: A `Posterior` to average over, or a `Fit` or a kernel to take as known.
        key: A JAX key or an integer.
        num_draws: How many draws to keep. They also serve for the sd, which uses at least 20.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. "auto" is the
            trend that a posterior or a fit was made with, and an unknown constant for a kernel.
        region: True at the cells wanted; the others come back as NaN. By default, every cell.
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
    field, key, source = as_field(field), as_key(key), posterior_or_kernel
    grid = field.grid
    num_draws = require_count("num_draws", num_draws, minimum=0)
    max_iterations = require_count("max_iterations", max_iterations)
    if not isinstance(target, str) or target not in _TARGETS:
        raise ValueError(f'target must be "observation" or "latent", not {target!r}.')
    if not isinstance(local_variance, bool | np.bool_):
        raise ValueError(f"local_variance is True or False, not {local_variance!r}.")
    kernel, fit = _kernel_and_fit(source)
    if not is_concrete((field, kernel, key)):
        raise TypeError("predict compiles its own stages: call it outside jit, vmap and grad.")
    if isinstance(trend, str) and trend == "auto":
        trend = 0 if fit is None else _fitted_trend(fit, field)
    trend = resolve_trend(field, trend).trend
    region = region_mask(region, field)
    require_prediction_memory(grid, num_draws)

    kernels = Kernels.of(source if isinstance(source, Posterior) else kernel, key)
    mean = np.where(region, field.values, np.nan).ravel()
    sd = np.where(region, 0.0, np.nan).ravel()
    draws = np.tile(mean, (num_draws, 1))
    sd_error, iterations, residual = 0.0, 0, 0.0
    with showing_progress(progress):
        table, noise = kernels.average(grid, target == "latent")
        # Without noise to remove, an observed cell is known.
        targets = np.flatnonzero(region & (~grid.mask | (noise > 0)))
        columns = independent_columns(grid, trend, targets)
        problems = _model_problems(field, kernel, fit, trend, table.max())
        if len(targets):
            task = Task(
                field, kernels, table, noise, targets, columns, max_iterations, local_variance
            )
            found = condition(task, num_draws, key)
            mean[targets], sd[targets] = found.mean, np.sqrt(found.variance)
            draws[:, targets] = found.draws
            sd_error, iterations, residual = found.sd_error, found.iterations, found.residual
            problems += found.problems

    inherited = source.warnings if isinstance(source, Posterior | Fit) else ()
    return Prediction(
        mean=mean.reshape(grid.shape),
        sd=sd.reshape(grid.shape),
        draws=draws.reshape(num_draws, *grid.shape),
        field=field,
        sd_error=sd_error,
        iterations=iterations,
        residual=residual,
        target=target,
        warnings=(*inherited, *warn(p for p in problems if p not in inherited)),
    )


def require_prediction_memory(grid: Grid, num_draws: int) -> None:
    """Refuse a prediction that cannot fit on the device."""
    require_memory(
        (_BYTES_PER_CELL + 16 * num_draws) * grid.size,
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


def _fitted_trend(fit: Fit, field: Field) -> TrendLike:
    """The fit's trend, with any covariates carrying the coordinates of the cells that they had."""
    trend, fitted = fit.likelihood.trend, fit.likelihood.field
    if not isinstance(trend, np.ndarray):
        return trend
    layers = [to_xarray(layer, fitted.grid, fitted.labels) for layer in np.moveaxis(trend, -1, 0)]
    try:
        return resolve_trend(field, layers if fitted.labels and layers else trend).trend
    except ValueError as error:
        raise ValueError(
            "The covariates of the fit belong to another grid. Pass this field's own as `trend`."
        ) from error


def _model_problems(
    field: Field, kernel: Kernel, fit: Fit | None, trend: Trend, variance: float
) -> list[str]:
    """Signs that this is not the field that the model describes."""
    problems = truncation_problems(kernel, field.grid)
    average = np.nanmean(field.values)
    if trend is None and abs(average) > _DOUBTFUL_ZERO_MEAN * np.sqrt(variance):
        problems.append(
            f"The trend is None, which fixes the mean at zero, but the data average {average:.3g}. "
            "If the kernel was fitted to detrended data, pass the degree removed as `trend`."
        )
    fitted = field.grid if fit is None else fit.likelihood.field.grid
    if fitted.shape == field.grid.shape and not np.allclose(
        fitted.spacing, field.grid.spacing, rtol=1e-3, atol=0
    ):
        problems.append(
            f"The kernel was fitted with spacing {fitted.spacing} and this field has "
            f"{field.grid.spacing}. If it is the same grid, pass a Field with the same spacing."
        )
    return problems
