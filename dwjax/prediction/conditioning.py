"""Conditional draws at the target cells, and the mean and variance that they give.

Each draw is a kriging mean plus the error that kriging makes on a simulated field.
"""

import math
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.linalg.lag_table import at_lag_zero, correlations, cross_table, near_covariance
from dwjax.linalg.solver import SINGULAR, Preconditioner
from dwjax.linalg.whitener import Whitener
from dwjax.prediction.kriging import Kriging, Layout
from dwjax.prediction.models import Kernels
from dwjax.prediction.roughness import local_scale
from dwjax.prediction.simulations import Simulated, Simulations
from dwjax.runtime.compilation import compile_ahead
from dwjax.runtime.progress import progress_bar

FEWEST_SIMULATIONS = 20
_MEAN_TOLERANCE, _DOUBTFUL_MEAN_RESIDUAL = 1e-9, 1e-6
# Enough for a solve whose result carries Monte Carlo error anyway.
_DRAW_TOLERANCE = 1e-4
# Rounding can hold the true residual above the one that the iteration tracks. Up to here, that
# moves a prediction by about this share of the local predictor's sd.
_LARGEST_RESIDUAL = 1e-3
_PATIENCE = 200  # iterations, after which a preconditioner of a kernel's own is cheaper
_DOUBTFUL_EMBEDDING = 1e-3  # as a share of the predictive variance


class Conditioned(NamedTuple):
    """A prediction at the target cells, with the attributes of `Prediction`."""

    mean: np.ndarray
    variance: np.ndarray
    draws: np.ndarray
    sd_error: float
    iterations: int
    residual: float
    problems: list[str]


class Task(NamedTuple):
    """What to predict, from what, and how hard to try.

    Attributes:
        table: The kernels' mean cross table.
        noise: The mean covariance of the noise, if that is left out of the predicted values.
        targets: The flat indices of the cells to predict.
        columns: Independent trend columns, as rows.
    """

    field: Field | Fields
    kernels: Kernels
    table: np.ndarray
    noise: np.ndarray
    targets: np.ndarray
    columns: np.ndarray
    max_iterations: int
    local_variance: bool


def condition(task: Task, num_draws: int, key: Array) -> Conditioned:
    """Universal kriging, averaged over the kernels."""
    grid, count = task.field.grid, max(num_draws, FEWEST_SIMULATIONS)
    data, latent, known = (
        np.nan_to_num(task.field.values).ravel(),
        bool(task.noise.any()),
        task.kernels.number == 1,
    )
    tolerance = _DOUBTFUL_EMBEDDING * _least_predictive_share(task) / 100
    recipe = task.kernels.recipe(count, grid, latent, tolerance)
    simulations = Simulations(grid, jax.device_put(data), key, recipe, latent)
    tolerances = np.full((count, 2), _DRAW_TOLERANCE)
    if known:  # the data need one solve, and an accurate one
        tolerances[:, 1] = np.where(np.arange(count) == 0, _MEAN_TOLERANCE, 1)
    first, blank = (
        np.arange(min(count, simulations.block_size)),
        Preconditioner(Whitener.blank(grid.size, len(task.table)), task.columns),
    )
    compile_ahead(lambda: simulations(first, task.kernels.at(first), tolerances[first], blank, 0))

    kriging = Kriging(
        Layout.of(grid.mask, task.targets, task.table), task.columns, task.table, task.noise
    )
    local = kriging.local(data[None])[0]
    draws = np.empty((num_draws, len(local)))
    shifts, squared_shifts, squared_errors, squared_gains = np.zeros((4, len(local)))
    iterations, residuals, embedding_error = 0, np.zeros((count, 2)), 0.0
    with progress_bar("predicting", count) as bar:
        for start in range(0, count, simulations.block_size):
            indices = np.arange(start, min(start + simulations.block_size, count))
            found = _solved(simulations, task, kriging, indices, tolerances[indices])
            gains, own_shifts = (
                kriging.corrections(
                    jax.tree.map(itemgetter((slice(None), side)), found.solved), found.noise
                )
                for side in (0, 1)
            )
            if not known or start == 0:
                shift = own_shifts[:1] if known else own_shifts
            errors = found.signal[:, task.targets] - kriging.local(found.observed) - gains
            shifts += np.broadcast_to(shift, errors.shape).sum(0)
            squared_shifts += np.broadcast_to(shift**2, errors.shape).sum(0)
            squared_errors += np.sum(errors**2, axis=0)
            squared_gains += np.sum(gains**2, axis=0)
            kept = draws[start : start + len(indices)]
            kept[:] = (local + shift + errors)[: len(kept)]
            iterations = max(iterations, int(found.solved.iterations.max()))
            residuals[indices] = found.solved.residual
            embedding_error = max(embedding_error, float(found.embedding_error.max()))
            bar.update(len(indices))

    within, spread = _kriging_variance(
        kriging.local_variances, squared_errors / count, squared_gains / count
    )
    between = 0.0 if known else np.maximum(squared_shifts - shifts**2 / count, 0) / (count - 1)
    variance = within + between
    relative = _ratio(spread * within**2 + between**2, 2 * count * variance**2)
    totals = at_lag_zero(task.table).diagonal()[task.targets // grid.size]
    problems = _embedding_problems(embedding_error, variance / totals)
    if known and residuals[0, 1] > _DOUBTFUL_MEAN_RESIDUAL:
        problems.append(
            f"Rounding error stopped the solve at a relative residual of {residuals[0, 1]:.1g}, so "
            "the mean may be off by that share of the sd. Add a Nugget, or enlarge it."
        )
    mean, sd_error = local + shifts / count, math.sqrt(relative.mean())
    if task.local_variance:
        scale = local_scale(task.field.values, grid, kriging.preconditioner)[task.targets]
        variance, draws = variance * scale**2, mean + (draws - mean) * scale
    return Conditioned(
        mean,
        variance,
        draws,
        sd_error,
        iterations,
        float(residuals[tolerances < 1].max()),
        problems,
    )


def _least_predictive_share(task: Task) -> float:
    """About the smallest share of the variance that is left at a target: a lone missing cell's."""
    if task.noise.any():
        return 0.0  # smoothing can leave far less
    return float(np.linalg.eigvalsh(near_covariance(correlations(task.table), 3))[0])


def _solved(
    simulations: Simulations,
    task: Task,
    kriging: Kriging,
    indices: np.ndarray,
    tolerances: np.ndarray,
) -> Simulated:
    """These simulations, with every solve converged."""
    kernels, limit, grid = task.kernels, task.max_iterations, task.field.grid
    patience = limit if kernels.number == 1 else min(limit, _PATIENCE)
    found = simulations(indices, kernels.at(indices), tolerances, kriging.preconditioner, patience)
    for row in np.flatnonzero(~found.solved.converged.all(1)) if kernels.number > 1 else ():
        table = cross_table(kernels.at(indices[row]), grid.shape, grid.spacing)
        own, index = kriging.preconditioner_for(table), indices[[row]]
        again = simulations(index, kernels.at(index), tolerances[[row]], own, limit)
        for whole, part in zip(*map(jax.tree.leaves, (found, again)), strict=True):
            whole[row] = part[0]
        _require_converged(again, tolerances[[row]])
    _require_converged(found, tolerances)
    return found


def _require_converged(found: Simulated, tolerances: np.ndarray) -> None:
    solved, wanted = found.solved, tolerances < 1
    residual, converged = float(solved.residual[wanted].max()), solved.converged[wanted]
    if math.isnan(residual) or (converged.all() and residual > _LARGEST_RESIDUAL):
        raise RuntimeError(SINGULAR)
    if not converged.all():
        raise RuntimeError(
            f"The kriging equations did not converge: after {solved.iterations.max()} iterations "
            f"the relative residual is {residual:.2g}, and {tolerances.min():g} is needed. Raise "
            "max_iterations, or, if the kernel is very smooth, add a Nugget or enlarge it."
        )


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


def _embedding_problems(error: float, left: np.ndarray) -> list[str]:
    """An error that is small beside the field's variance can be large beside the predictive one."""
    share = error / left[left > 0].min(initial=np.inf)
    if share <= _DOUBTFUL_EMBEDDING:
        return []
    return [
        "No circulant embedding is valid for this kernel, so simulated covariances are off by up "
        f"to {error:.2g} of the variance, or {share:.2g} of the smallest predictive variance. "
        "The mean is not affected, but the sd and the draws may be too wide. Use a shorter range, "
        "a rougher kernel or a larger nugget."
    ]
