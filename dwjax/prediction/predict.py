"""Fill the gaps of a field, with a kernel or with a posterior."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.covariates import resolve_trend
from dwjax.domain.field import Field, as_field
from dwjax.domain.labels.base import to_xarray
from dwjax.domain.trend import Trend, TrendLike
from dwjax.fitting.fit import Fit
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.prediction.cells import independent_columns, region_mask
from dwjax.prediction.kriging import Kriging
from dwjax.prediction.models import Models, OneKernel, PosteriorKernels
from dwjax.prediction.result import Prediction
from dwjax.runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.memory import batch_memory, require_memory
from dwjax.runtime.progress import progress_bar, showing_progress
from dwjax.sampling.posterior import Posterior
from dwjax.spectral.truncation import truncation_problems

_TARGETS = ("observation", "latent")
_FEWEST_SIMULATIONS = 20
_MEAN_TOLERANCE = 1e-9
_DOUBTFUL_MEAN_RESIDUAL = 1e-6
# Enough for a solve whose result carries Monte Carlo error anyway.
_DRAW_TOLERANCE = 1e-4
_DOUBTFUL_EMBEDDING = 1e-3  # as a share of the predictive variance
_DOUBTFUL_ZERO_MEAN = 5  # standard deviations
_BYTES_PER_CELL = 1500
_BLOCK_BYTES_PER_CELL = 16


class _Summary(NamedTuple):
    """A prediction at the target cells."""

    mean: np.ndarray
    variance: np.ndarray
    sd_error: float
    problems: list[str]


def predict(
    field: Field | ArrayLike,
    posterior_or_kernel: Posterior | Fit | Kernel,
    *,
    key: KeyLike = 0,
    num_draws: int = 20,
    trend: TrendLike = "auto",
    region: ArrayLike | None = None,
    target: str = "observation",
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
    kernel, fit = _kernel_and_fit(source)
    if not is_concrete((field, kernel, key)):
        raise TypeError("predict compiles its own stages: call it outside jit, vmap and grad.")
    if isinstance(trend, str) and trend == "auto":
        trend = 0 if fit is None else _fitted_trend(fit, field)
    trend = resolve_trend(field, trend).trend
    region = region_mask(region, field)
    require_memory(
        (_BYTES_PER_CELL + 8 * num_draws) * grid.size,
        f"Predicting with {num_draws} draws",
        "Ask for fewer draws, or cut the field into overlapping parts.",
    )

    with showing_progress(progress):
        models: Models = (
            PosteriorKernels(source, grid, target == "latent", key)
            if isinstance(source, Posterior)
            else OneKernel(kernel, grid, target == "latent", key)
        )
        # Without noise to remove, an observed cell is known.
        targets = np.flatnonzero(region & (~grid.mask | (models.noise > 0)))
        columns = independent_columns(grid, trend, targets)
        mean = np.where(region, field.values, np.nan).ravel()
        sd = np.where(region, 0.0, np.nan).ravel()
        draws = np.tile(mean, (num_draws, 1))
        problems = _model_problems(field, kernel, fit, trend, models)
        sd_error, iterations, residual = 0.0, 0, 0.0
        if len(targets):
            kriging = Kriging(
                grid.mask, targets, columns, models.table, models.noise, max_iterations
            )
            summary = _condition(np.nan_to_num(field.values).reshape(1, -1), models, kriging, draws)
            mean[targets], sd[targets] = summary.mean, np.sqrt(summary.variance)
            sd_error, iterations, residual = summary.sd_error, kriging.iterations, kriging.residual
            problems += summary.problems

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


def _condition(data: np.ndarray, models: Models, kriging: Kriging, draws: np.ndarray) -> _Summary:
    """Fill in the targets of `draws`: each is a kriging mean plus the error on a simulation."""
    local = kriging.local(data)[0]
    problems = []
    if known := isinstance(models, OneKernel):
        shift = kriging.corrections(data[None], *models.covariances(range(1)), _MEAN_TOLERANCE)[0]
        if kriging.residual > _DOUBTFUL_MEAN_RESIDUAL:
            problems.append(
                f"Rounding error stopped the solve at a relative residual of {kriging.residual:.1g}"
                ", so the mean may be off by that share of the sd. Add a Nugget, or enlarge it."
            )

    count = max(len(draws), _FEWEST_SIMULATIONS)
    block = max(2, 2 * (batch_memory() // (2 * _BLOCK_BYTES_PER_CELL * data.size)))
    shifts, squared_shifts, squared_errors, squared_gains = np.zeros((4, len(local)))
    with progress_bar("predicting", count) as bar:
        for start in range(0, count, block):
            indices = range(start, min(start + block, count))
            tables, noises = models.covariances(indices)
            signals, white = models.simulate(indices).swapaxes(0, 1)
            simulated = signals + np.sqrt(noises)[:, None] * white
            fields = [simulated] if known else [simulated, np.broadcast_to(data, simulated.shape)]
            found = kriging.corrections(np.stack(fields, axis=1), tables, noises, _DRAW_TOLERANCE)
            gains = found[:, 0]
            errors = signals[:, kriging.targets] - kriging.local(simulated) - gains
            if not known:
                shift = found[:, 1]
                shifts += shift.sum(axis=0)
                squared_shifts += np.sum(shift**2, axis=0)
            squared_errors += np.sum(errors**2, axis=0)
            squared_gains += np.sum(gains**2, axis=0)
            kept = draws[start : indices.stop]
            kept[:, kriging.targets] = (local + shift + errors)[: len(kept)]
            bar.update(len(indices))

    within, spread = _kriging_variance(
        kriging.local_variances, squared_errors / count, squared_gains / count
    )
    mean_shift = shift[0] if known else shifts / count
    between = 0.0 if known else np.maximum(squared_shifts - count * mean_shift**2, 0) / (count - 1)
    variance = within + between
    relative = _ratio(spread * within**2 + between**2, 2 * count * variance**2)
    problems += _embedding_problems(models, variance)
    return _Summary(local + mean_shift, variance, float(np.sqrt(relative.mean())), problems)


def _kriging_variance(
    total: np.ndarray, of_errors: np.ndarray, of_gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best estimate, and its sampling variance as a share of that of `of_errors` alone.

    The local predictor's error is the kriging error plus the gain, which is independent of it. So
    the known `total` only has to be shared out, in the proportions of the two simulated variances.
    """
    gained = _ratio(of_gains, of_gains + of_errors)
    # Where the local predictor is poor, as for very smooth kernels, the errors alone say more.
    trust = np.minimum((1 - gained) / (gained**2 + (1 - gained) ** 2), 1)
    estimate = trust * total * (1 - gained) + (1 - trust) * of_errors
    return estimate, (trust * gained + 1 - trust) ** 2 + (trust * gained) ** 2


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1)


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
    field: Field, kernel: Kernel, fit: Fit | None, trend: Trend, models: Models
) -> list[str]:
    """Signs that this is not the field that the model describes."""
    problems = truncation_problems(kernel, field.grid)
    average = np.nanmean(field.values)
    if trend is None and abs(average) > _DOUBTFUL_ZERO_MEAN * np.sqrt(models.table.max()):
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


def _embedding_problems(models: Models, variance: np.ndarray) -> list[str]:
    """An error that is small beside the field's variance can be large beside the predictive one."""
    assert models.worst_embedding is not None
    error = models.worst_embedding.error
    share = error * models.table.max() / variance[variance > 0].min(initial=np.inf)
    if share <= _DOUBTFUL_EMBEDDING:
        return []
    return [
        "No circulant embedding is valid for this kernel, so simulated covariances are off by up "
        f"to {error:.2g} of the variance, or {share:.2g} of the smallest predictive variance. "
        "The mean is not affected, but the sd and the draws may be too wide. Use a shorter range, "
        "a rougher kernel or a larger nugget."
    ]
