"""Universal kriging with one kernel: the trend by generalised least squares, the rest by a sweep.

With K the simple kriging of a sweep, F the trend's columns and β̂ their coefficients,

    mean = K y + (F_t - K F) β̂,

and the uncertainty of β̂ enters the variance and the draws through the same F_t - K F. On a lattice
one solve gives Σα, the exact kriging of the field without its trend. The sweep then kriges only
what the solve leaves of the data, which is the trend and the solve's own small error.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dwjax.linalg.covariances import Covariance, LatticeCovariance
from dwjax.linalg.solver import solve
from dwjax.linalg.vecchia_factor import Patterns, SingularCovariance, VecchiaFactor
from dwjax.prediction.sweep import sweep
from dwjax.prediction.sweep_plan import MOST_DENSE, SweepPlan, plan_sweep
from dwjax.prediction.task import Task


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
        iterations: Those of the solve, if there was one.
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

    def scaled(self, factors: np.ndarray) -> "Kriged":
        """With the sd and the draws' errors multiplied by a factor for each target."""
        return self._replace(variance=self.variance * factors**2, errors=self.errors * factors)


class Neighbours:
    """Which values stand in for all the others in a task. Similar kernels can share them."""

    def __init__(self, task: Task, typical: Covariance) -> None:
        self.task, self.typical = task, typical

    @cached_property
    def plan(self) -> SweepPlan:
        """Those of the targets."""
        task = self.task
        return plan_sweep(task.layout, self.typical, task.observed, task.targets)

    @cached_property
    def patterns(self) -> Patterns:
        """Those of the observed values."""
        return Patterns.of(self.task.layout, self.task.observed, self.typical.metric())


class Kriging:
    """One kernel's predictions for a task."""

    def __init__(self, task: Task, covariance: Covariance, neighbours: Neighbours) -> None:
        self.task, self.covariance, self.neighbours = task, covariance, neighbours
        self.columns = task.columns[: len(task.observed)]
        self.scaled = task.values / covariance.sds[task.observed // task.layout.size]

    @cached_property
    def factor(self) -> VecchiaFactor:
        """W for the observed values."""
        return VecchiaFactor(self.covariance, self.neighbours.patterns)

    @cached_property
    def trend(self) -> TrendFit:
        """The generalised least-squares fit."""
        return self._fit_trend(self.scaled)

    def approximate(
        self, generators: Sequence[np.random.Generator] = (), latent: bool = False
    ) -> Kriged:
        """By the sweep alone, with a draw from each generator."""
        return self._swept(
            self.task, self.neighbours.plan, self.scaled, self.trend, generators, latent
        )

    def held_out(self, task: Task, plan: SweepPlan) -> Kriged:
        """At some observed values, from others. The trend is the one that was fitted to all."""
        scaled = task.values / self.covariance.sds[task.observed // task.layout.size]
        return self._swept(task, plan, scaled, self.trend, (), False)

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
        residuals = self.scaled - self.columns @ self.trend.coefficients
        values, columns = self._everywhere(residuals), self._everywhere(self.columns)
        solved = solve(covariance, self.factor, values, columns, tolerance, max_iterations)
        rest = self.scaled - solved.product[task.observed]
        found = self._swept(
            task, self.neighbours.plan, rest, self._fit_trend(rest), generators, latent
        )
        weights = solved.weights.reshape(len(covariance.sds), -1)
        field = solved.product - latent * (covariance.noise @ weights).ravel()
        mean = found.mean + field[task.targets] * covariance.sds[task.targets // task.layout.size]
        return found._replace(mean=mean, iterations=solved.iterations, residual=solved.residual)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The error and its variance when each of a few observed values is kriged from the rest."""
        whitener = solve_triangular(self._dense_root, np.eye(len(self.scaled)), lower=True)
        basis = np.linalg.qr(whitener @ self.columns)[0]
        whitener -= basis @ (basis.T @ whitener)
        # A value that alone determines a column of the trend has no precision at all.
        precisions = np.maximum(np.sum(whitener**2, axis=0), 1e-12)
        sds = self.covariance.sds[self.task.observed // self.task.layout.size]
        return sds * (self.trend.innovations @ whitener) / precisions, sds**2 / precisions

    def _swept(
        self,
        task: Task,
        plan: SweepPlan,
        scaled: np.ndarray,
        trend: TrendFit,
        generators: Sequence[np.random.Generator],
        latent: bool,
    ) -> Kriged:
        known, wanted = np.split(task.columns, [len(task.observed)])
        data = np.column_stack([scaled - known @ trend.coefficients, known])
        found = sweep(plan, self.covariance, data, generators, latent)
        # White noise times this root is the error that comes from the estimated trend.
        root = np.linalg.solve(trend.triangle.T, (wanted - found.means[:, 1:]).T)
        white = [generator.standard_normal(len(root)) for generator in generators]
        errors = found.errors.T + np.reshape(white, (len(white), len(root))) @ root
        sds = self.covariance.sds[task.targets // task.layout.size]
        errors *= sds
        mean = sds * (found.means[:, 0] + wanted @ trend.coefficients)
        variance = sds**2 * (found.variance + np.sum(root**2, axis=0))
        return Kriged(mean, variance, errors, found.probe_error, found.excess)

    def _fit_trend(self, scaled: np.ndarray) -> TrendFit:
        # The ordinary fit is taken out first, so that a large mean costs no accuracy.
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
        white = np.empty_like(columns)
        rows = np.searchsorted(self.task.observed, self.factor.patterns[:, -1])
        white[rows] = self.factor.matrix @ self._everywhere(columns)
        return white

    @cached_property
    def _dense_root(self) -> np.ndarray:
        """The Cholesky factor of the observed values' covariance matrix."""
        observed, covariance = self.task.observed, self.covariance
        [matrix] = covariance.signal_matrices([observed])
        variables = observed // covariance.num_sites
        matrix[np.diag_indices(len(matrix))] += covariance.noise.diagonal()[variables] + 1e-13
        if covariance.noise_is_shared:
            matrix += np.tril(covariance.noise_between(observed[:, None], observed), -1)
        root, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            raise SingularCovariance(covariance.kernel)
        return np.asarray(root)

    def _everywhere(self, observed: np.ndarray) -> np.ndarray:
        """An array over the observed values, padded with zeros for all the others."""
        whole = np.zeros((self.factor.size, *observed.shape[1:]))
        whole[self.task.observed] = observed
        return whole
