"""Kriging of a map that has plenty of unbroken cells, with no pass over them all for its trend."""

import numpy as np

from dwjax._runtime.threads import cached_in_parallel
from dwjax.maps.kriging import Kriging, Neighbours, TrendFit
from dwjax.maps.roughness import map_roughness
from dwjax.maps.task import Task
from dwjax.spatial.layouts import Lattice

# The trend is estimated from this many values. At worst that adds a thousandth of the field's
# variance, for each column, to the squared error deep in a gap. More would need a sparse factor.
_FOR_THE_TREND = 1000


class MapKriging(Kriging):
    """One variable on a two-dimensional lattice, with no known errors."""

    @cached_in_parallel
    def trend(self) -> TrendFit:
        """From a sample, unless that misses a column, as it may that of a rare class."""
        count = len(self.task.observed)
        rows = np.sort(np.random.default_rng(0).permutation(count)[:_FOR_THE_TREND])
        sample = self.task.held_out(rows, rows[:0])
        least = np.linalg.svdvals(sample.columns).min(initial=1) ** 2 * count / len(rows)
        if least < 0.5:  # The columns are orthonormal, so a fair sample makes this about 1.
            return self._fit_trend(self.scaled)
        return Kriging(sample, self.covariance, Neighbours(sample, self.covariance)).trend

    def roughness(self, task: Task, forecast: np.ndarray) -> np.ndarray:
        """`map_roughness` at the targets of this task or a fold of it, given the forecast there."""
        trend = task.columns[len(task.observed) :] @ self.ordinary
        residuals = forecast / self._sds(task.targets) - trend
        return map_roughness(as_map(task, self._residuals(task)), task.targets, residuals)


def as_map(task: Task, values: np.ndarray) -> np.ndarray:
    """A value for each of a task's observed cells, on its lattice and with NaN in the gaps."""
    assert isinstance(task.layout, Lattice)
    whole = np.full(task.layout.shape, np.nan)
    whole.flat[task.observed] = values
    return whole
