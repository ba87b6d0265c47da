"""Universal kriging with one kernel: the trend by generalised least squares, the rest by a sweep.

With K the simple kriging of a sweep, F the trend's columns and β̂ their coefficients,

    mean = K y + (F_t - K F) β̂,

and the uncertainty of β̂ enters the variance and the draws through the same F_t - K F. On a lattice
one solve gives the exact mean, Σα + F_t β̂, and the sweep is needed only for the sd and the draws.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from dwjax._runtime.threads import cached_in_parallel, in_background
from dwjax.maps.roughness import local_roughness
from dwjax.maps.sweep import Swept, sweep
from dwjax.maps.sweep_plan import MOST_DENSE, NEARLY_EXACT, Effort, SweepPlan, plan_sweep
from dwjax.maps.task import Task
from dwjax.spatial.cholesky import cholesky_factor
from dwjax.spatial.covariances import Covariance, LatticeCovariance
from dwjax.spatial.solver import solve
from dwjax.spatial.vecchia.factor import Patterns, VecchiaFactor


class TrendFit(NamedTuple):
    """A trend that was estimated from the values over their sds.

    Attributes:
        coefficients: β̂.
        triangle: The R for which RᵀR is their precision.
        innovations: For each observed value, its residual from the trend and from earlier values,
            over the sd of that. If the kernel is right they are independent standard normals.
    """

    coefficients: np.ndarray
    triangle: np.ndarray
    innovations: np.ndarray


class Kriged(NamedTuple):
    """A prediction at a task's targets, in the data's units.

    Attributes:
        mean: One for each target.
        variance: Likewise.
        errors: A row for each draw: what it adds to the mean.
        sd_error: The root mean square of the sd's relative Monte Carlo error.
        excess: As in `Swept`.
        iterations: How many the solve took, if there was one.
        residual: Its relative residual.
    """

    mean: np.ndarray
    variance: np.ndarray
    errors: np.ndarray
    sd_error: float
    excess: float
    iterations: int = 0
    residual: float = 0.0

    @classmethod
    def of_nothing(cls, num_draws: int) -> "Kriged":
        """For a task with no targets."""
        return cls(np.empty(0), np.empty(0), np.empty((num_draws, 0)), 0.0, 0.0)

    def mean_and_sd(self) -> np.ndarray:
        """The two as rows."""
        return np.array([self.mean, np.sqrt(self.variance)])

    def scaled(self, factors: np.ndarray) -> "Kriged":
        """With the sd and the draws' errors multiplied by a factor for each target."""
        return self._replace(variance=self.variance * factors**2, errors=self.errors * factors)


class Neighbours:
    """Which values stand in for all the others in a task. Similar kernels can share them."""

    def __init__(self, task: Task, typical: Covariance, effort: Effort = NEARLY_EXACT) -> None:
        self.task, self.effort = task, effort
        self.typical = typical.with_errors(task.observed, task.errors)

    @cached_in_parallel
    def plan(self) -> SweepPlan:
        """The neighbours of the targets."""
        task = self.task
        return plan_sweep(task.layout, self.typical, task.observed, task.targets, self.effort)

    @cached_in_parallel
    def patterns(self) -> Patterns:
        """The neighbours of the observed values."""
        task, errors = self.task, self.typical.errors_of(self.task.observed)
        return Patterns.of(task.layout, task.observed, self.typical.metric(), errors=errors)


class Kriging:
    """One kernel's predictions for a task."""

    def __init__(self, task: Task, covariance: Covariance, neighbours: Neighbours) -> None:
        self.task, self.neighbours = task, neighbours
        self.covariance = covariance.with_errors(task.observed, task.errors)
        self.columns = task.columns[: len(task.observed)]
        self.scaled = task.values / self._sds(task.observed)
        self.ordinary = self.scaled @ self.columns

    @cached_in_parallel
    def factor(self) -> VecchiaFactor:
        """W for the observed values."""
        return VecchiaFactor(self.covariance, self.neighbours.patterns)

    @cached_in_parallel
    def trend(self) -> TrendFit:
        """The generalised least-squares fit."""
        return self._fit_trend(self.scaled)

    def of_values(self, values: np.ndarray) -> Self:
        """The same kriging of other values at the same places. They share any factor."""
        other = type(self)(self.task._replace(values=values), self.covariance, self.neighbours)
        vars(other).update({name: x for name, x in vars(self).items() if name == "factor"})
        return other

    def roughness(self, task: Task, forecast: np.ndarray) -> np.ndarray:
        """`local_roughness` at the targets of this task or of a fold of it."""
        innovations = self.trend.innovations[np.searchsorted(self.task.observed, task.observed)]
        return local_roughness(task.layout, task.observed, innovations, task.targets)

    def release_factor(self) -> None:
        """Free W, by far the largest array. Only `exact` needs it once `trend` is known."""
        vars(self).pop("factor", None)

    def approximate(
        self, generators: Sequence[np.random.Generator] = (), latent: bool = False
    ) -> Kriged:
        """By the sweep alone, with a draw from each generator."""
        fitting = in_background(lambda: self.trend)
        swept = self._sweep(self.task, self.neighbours, generators, latent)
        fitting.result()
        return self._with_trend(self.task, swept, generators)

    def held_out(self, task: Task, neighbours: Neighbours) -> Kriged:
        """At some observed values, from others. The trend is the one that was fitted to all.

        As for any target, the variance leaves out the hidden value's own known error.
        """
        return self._with_trend(task, self._sweep(task, neighbours, (), False), ())

    def exact(
        self,
        generators: Sequence[np.random.Generator],
        latent: bool,
        tolerance: float,
        max_iterations: int,
    ) -> Kriged:
        """`approximate`, with the mean solved to this tolerance if the sites are a lattice."""
        covariance, task = self.covariance, self.task
        if not isinstance(covariance, LatticeCovariance):
            return self.approximate(generators, latent)
        sweeping = in_background(lambda: self._sweep(task, self.neighbours, generators, latent))
        values, columns = self._everywhere(self._residuals(task)), self._everywhere(self.columns)
        solved = solve(covariance, self.factor, values, columns, tolerance, max_iterations)
        # What the solve leaves of the data is exactly their trend.
        coefficients = self._fit_trend(self.scaled - solved.product[task.observed]).coefficients
        weights = solved.weights.reshape(len(covariance.sds), -1)
        field = solved.product - latent * (covariance.noise @ weights).ravel()
        if covariance.error_variances is not None:
            field -= covariance.error_variances * solved.weights
        trend = task.columns[len(task.observed) :] @ coefficients
        mean = self._sds(task.targets) * (field[task.targets] + trend)
        kriged = self._with_trend(task, sweeping.result(), generators)
        return kriged._replace(mean=mean, iterations=solved.iterations, residual=solved.residual)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The error and its variance when each of a few observed values is kriged from the rest."""
        whitener = solve_triangular(self._dense_root, np.eye(len(self.scaled)), lower=True)
        basis = np.linalg.qr(whitener @ self.columns)[0]
        whitener -= basis @ (basis.T @ whitener)
        # A value that alone determines a column of the trend has no precision at all.
        precisions = np.maximum(np.sum(whitener**2, axis=0), 1e-12)
        sds = self._sds(self.task.observed)
        return sds * (self.trend.innovations @ whitener) / precisions, sds**2 / precisions

    def _sweep(
        self,
        task: Task,
        neighbours: Neighbours,
        generators: Sequence[np.random.Generator],
        latent: bool,
    ) -> Swept:
        return sweep(neighbours.plan, self.covariance, self._data(task), generators, latent)

    def _data(self, task: Task) -> np.ndarray:
        """The ordinary residuals and F, whose kriging does not have to wait for β̂."""
        return np.column_stack([self._residuals(task), task.columns[: len(task.observed)]])

    def _with_trend(
        self, task: Task, swept: Swept, generators: Sequence[np.random.Generator]
    ) -> Kriged:
        wanted, sds = task.columns[len(task.observed) :], self._sds(task.targets)
        missed, trend = wanted - swept.means[:, 1:], self.trend
        mean = swept.means[:, 0] + wanted @ self.ordinary
        mean += missed @ (trend.coefficients - self.ordinary)
        # White noise times this root is the error that comes from the estimated trend.
        root = np.linalg.solve(trend.triangle.T, missed.T)
        white = [generator.standard_normal(len(root)) for generator in generators]
        errors = swept.errors.T + np.reshape(white, (len(white), len(root))) @ root
        errors *= sds
        variance = sds**2 * (swept.variance + np.sum(root**2, axis=0))
        return Kriged(sds * mean, variance, errors, swept.probe_error, swept.excess)

    def _residuals(self, task: Task) -> np.ndarray:
        """Without the ordinary least-squares trend, so that a large mean costs no accuracy."""
        trend = task.columns[: len(task.observed)] @ self.ordinary
        return np.asarray(task.values / self._sds(task.observed) - trend)

    def _sds(self, values: np.ndarray) -> np.ndarray:
        return self.covariance.sds[values // self.covariance.num_sites]

    def _fit_trend(self, scaled: np.ndarray) -> TrendFit:
        ordinary = scaled @ self.columns
        white = self._whitened(np.column_stack([scaled - self.columns @ ordinary, self.columns]))
        basis, triangle = np.linalg.qr(white[:, 1:])
        projected = white[:, 0] @ basis
        coefficients = ordinary + np.linalg.solve(triangle, projected)
        return TrendFit(coefficients, triangle, white[:, 0] - basis @ projected)

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        """W times these columns, or for few data the exact inverse Cholesky factor times them."""
        if len(columns) <= MOST_DENSE:
            return solve_triangular(self._dense_root, columns, lower=True)
        white = self._everywhere(columns)
        white[self.factor.patterns[:, -1]] = self.factor.times(white)
        return white[self.task.observed]

    @cached_in_parallel
    def _dense_root(self) -> np.ndarray:
        """The Cholesky factor of the observed values' covariance matrix."""
        observed, covariance = self.task.observed, self.covariance
        [matrix] = covariance.signal_matrices([observed])
        covariance.add_noise(matrix, observed, len(observed))
        return cholesky_factor(matrix, covariance.kernel)

    def _everywhere(self, observed: np.ndarray) -> np.ndarray:
        """An array over the observed values, padded with zeros for all the others."""
        whole = np.zeros((self.factor.size, *observed.shape[1:]))
        whole[self.task.observed] = observed
        return whole
