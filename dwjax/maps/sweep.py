"""Simple kriging and conditional simulation, in one pass from coarse to fine.

This is sequential Gaussian simulation, or Vecchia's approximation with the observed values first.
Each group of targets is regressed on observed values y and on earlier targets, with weights A and B
and a residual covariance LLᵀ. Its mean m and the error e of each draw then follow from theirs:

    m = A y + B m,    e = B e + L z,    z white noise.

The variance is the mean square of e. Random z would find it slowly, so it comes from probes. These
are a fixed number of columns of e, and each target puts a random sign into just one column of z:
the one that is emptiest where the target lies. The effects of different targets then hardly
overlap within a column, and the sum of squares over the columns is very nearly the variance.

Targets are simulated without their noise, because a noisy value says little about those around it.
"""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from dwjax._runtime.progress import progress_bar
from dwjax.kernels.base import Kernel
from dwjax.maps.sweep_plan import Group, SweepPlan
from dwjax.spatial.cholesky import cholesky_factor
from dwjax.spatial.covariances import TARGET_JITTER, Covariance

_NEGLIGIBLE_WEIGHT = 1e-12  # smaller ones lead to subnormal numbers, on which processors are slow
# A sweep makes many short calls that each release the GIL. Two in different threads spend more time
# handing it back and forth than they gain, and take nearly twice as long as they do in turn.
_ONE_AT_A_TIME = threading.Lock()


class Swept(NamedTuple):
    """Simple kriging at the targets, in the order in which they were given.

    Attributes:
        means: A row for each target, and a column for each column of data.
        variance: The variance of each target's error.
        errors: A row for each target, and a column for each draw.
        probe_error: The root mean square of the relative error that the probes leave in the sd.
        excess: The most by which an sd exceeds that of kriging from its group's observed
            neighbours alone, as a ratio. Exact kriging never would, so it shows a poor sweep.
    """

    means: np.ndarray
    variance: np.ndarray
    errors: np.ndarray
    probe_error: float
    excess: float


class Regression(NamedTuple):
    """A, B and L for one group, and the variance that its observed neighbours alone would leave."""

    on_observed: np.ndarray
    on_earlier: np.ndarray
    root: np.ndarray
    bound: np.ndarray


def sweep(
    plan: SweepPlan,
    covariance: Covariance,
    data: np.ndarray,
    generators: Sequence[np.random.Generator] = (),
    latent: bool = False,
) -> Swept:
    """Krige each column of `data`, which has a row for each observed value.

    Args:
        generators: The source of the white noise for each draw.
        latent: Whether to predict the field without its noise.
    """
    # Noise that the variables share is partly predictable, so it cannot be added afterwards.
    kept = np.ones_like(plan.jitter) if covariance.noise_is_shared and not latent else plan.jitter
    swept = sweep_through(plan, _regressions(plan, covariance, kept), data, generators)
    given = np.argsort(plan.order)
    variables = plan.targets[given] // covariance.num_sites
    noise = covariance.noise.diagonal()[variables]
    variance = swept.variance + noise * ((not latent) - kept[variables])
    variance = np.maximum(variance - plan.error_jitter[variables] - TARGET_JITTER, 0)
    if not latent and (added := np.sqrt(noise * (1 - kept[variables]))).any():
        for errors, generator in zip(swept.errors.T, generators, strict=True):
            errors += added * generator.standard_normal(len(given))[given]
    return swept._replace(variance=variance)


def sweep_through(
    plan: SweepPlan,
    regressions: Iterable[Regression],
    data: np.ndarray,
    generators: Sequence[np.random.Generator],
) -> Swept:
    """The pass itself, given each group's regression. They need not come from one covariance."""
    count, width = len(plan.targets), data.shape[1]
    # A row for each target: its means, and then its white noise, which turns into its errors.
    state = np.zeros((count, width + len(generators)))
    for column, generator in enumerate(generators, width):
        state[:, column] = generator.standard_normal(count)
    # `np.zeros` would claim its memory only as it is written, while other sweeps wait for the lock.
    probes = np.full((count, plan.num_probes), 0, np.float32)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), count)
    variance, bound = np.empty((2, count))

    with _ONE_AT_A_TIME, progress_bar("kriging", count) as bar:
        for group, regression in zip(plan.groups, regressions, strict=True):
            rows = slice(group.start, group.stop)
            drawn = regression.root @ state[rows, width:]
            state[rows] = regression.on_earlier @ state.take(group.earlier, axis=0)
            state[rows, :width] += regression.on_observed @ data[group.observed]
            state[rows, width:] += drawn
            inherited = regression.on_earlier.astype(np.float32) @ probes.take(group.earlier, 0)
            variance[rows] = _row_squares(inherited) + _row_squares(regression.root)
            if len(plan.groups) > 1:
                emptiest = np.argsort(_row_squares(inherited.T))[: len(inherited)]
                inherited[:, emptiest] += regression.root * signs[rows]
            probes[rows], bound[rows] = inherited, regression.bound
            bar.update(len(drawn))

    # A group knows its own variances apart from the probes, so it can measure their overlap.
    overlap = _row_squares(probes) / variance - 1 if len(plan.groups) > 1 else np.zeros(1)
    excess = np.sqrt(np.max(variance / (bound + 100 * TARGET_JITTER)))
    given = np.argsort(plan.order)
    probe_error = float(np.sqrt(np.mean(overlap**2))) / 2
    return Swept(state[given, :width], variance[given], state[given, width:], probe_error, excess)


def _regressions(plan: SweepPlan, covariance: Covariance, kept: np.ndarray) -> Iterator[Regression]:
    """Each group's regression. One is held for as long as later groups have the same shape."""
    left = Counter(group.shape for group in plan.groups)
    first = {group.shape: group for group in reversed(plan.groups)}
    new = (group for group in plan.groups if group.shape is None or first[group.shape] is group)
    matrices = covariance.signal_matrices(map(plan.values_of, new))
    held: dict[int | None, Regression] = {}
    for group in plan.groups:
        if (regression := held.pop(group.shape, None)) is None:
            matrix, values, observed = next(matrices), plan.values_of(group), len(group.observed)
            covariance.add_noise(matrix, values, observed, kept)
            if plan.error_jitter.any():
                variables = values[observed:] // covariance.num_sites
                np.einsum("ii->i", matrix)[observed:] += plan.error_jitter[variables]
            regression = regress(matrix, group, covariance.kernel)
        left[group.shape] -= 1
        if group.shape is not None and left[group.shape]:
            held[group.shape] = regression
        yield regression


def regress(matrix: np.ndarray, group: Group, kernel: Kernel) -> Regression:
    """From the covariance matrix of the group's neighbours and targets, which it overwrites."""
    observed, known = len(group.observed), len(group.observed) + len(group.earlier)
    prior = matrix.diagonal()[known:].copy()
    lower = cholesky_factor(matrix, kernel, overwrite=True)
    weights, root = lower[known:, :known], lower[known:, known:].copy()
    bound = prior - _row_squares(weights[:, :observed])
    if known:
        weights = blas.dtrsm(1, lower[:known, :known], weights, side=1, lower=True)
    for array in (weights, root):
        array[np.abs(array) < _NEGLIGIBLE_WEIGHT] = 0
    return Regression(weights[:, :observed], weights[:, observed:], root, bound)


def _row_squares(matrix: np.ndarray) -> np.ndarray:
    return np.vecdot(matrix, matrix)
