"""A task as kriging takes it: with Gaussian values, for which a family has pseudo-observations."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from dwjax.maps.destinations import Destination
from dwjax.maps.kriging import Kriged, Kriging
from dwjax.maps.task import Task
from dwjax.response.family import Family
from dwjax.response.propagation.pseudo_observations import Observed, Propagation, unconverged
from dwjax.response.response import FamilyResponse
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.layouts import Scattered

_TOLERANCE = 2e-3  # in standard deviations, which is far closer than a map can show


class GaussianTasks:
    """Gives a task with Gaussian values under any kernel. This one's are Gaussian already."""

    def __init__(self, task: Task) -> None:
        self.task, self.problems = task, list[str]()

    def __call__(self, covariance: Covariance, params: Mapping[str, float] | None = None) -> Task:
        return self.task

    def as_observed(self, kriged: Kriged, kriging: Kriging) -> Kriged:
        """The prediction of observations, corrected at the targets that are among the data."""
        return kriged


def gaussian_tasks(
    destination: Destination, task: Task, typical: Covariance, params: Mapping[str, float]
) -> GaussianTasks:
    """The Gaussian counterparts of one of a destination's tasks."""
    if isinstance(response := destination.response, FamilyResponse):
        return PropagatedTasks(task, response.latent_family(destination.data), typical, params)
    return GaussianTasks(task)


class PropagatedTasks(GaussianTasks):
    """Expectation propagation replaces each value by a Gaussian one, which depends on the kernel.

    Args:
        task: With its values on the latent field's scale.
        family: On that scale too, with its arguments in the order of the values.
        typical: The fixed point for this kernel is where the search for any other starts.
        params: Typical values of any arguments that the family leaves out.
    """

    def __init__(
        self, task: Task, family: Family, typical: Covariance, params: Mapping[str, float]
    ) -> None:
        if missing := family.given(params).free:
            raise ValueError(
                f"{family!r} has no `{missing[0]}`, and a kernel does not give one. Give it a "
                "value, or predict from a posterior that `infer` has made with this family."
            )
        columns = task.columns[: len(task.values)]
        observed = Observed(task.layout, task.observed, task.values, columns, family)
        self.task, self.typical, self.params = task, typical, params
        self.propagation = Propagation(observed, typical.metric())
        self.start = self.propagation.converge(typical, self.propagation.rough, _TOLERANCE, params)
        self.problems = unconverged(self.start)

    def __call__(self, covariance: Covariance, params: Mapping[str, float] | None = None) -> Task:
        pseudo = self.start
        if covariance is not self.typical:
            pseudo = self.propagation.converge(
                covariance, self.start, _TOLERANCE, params or self.params
            )
            self.problems = self.problems or unconverged(pseudo)
        return self.task._replace(values=pseudo.values, errors=np.sqrt(pseudo.variances))

    def as_observed(self, kriged: Kriged, kriging: Kriging) -> Kriged:
        nugget = kriging.covariance.noise.item() * kriging.covariance.sds.item() ** 2
        if self.propagation.observed.family.link:
            return kriged.scaled(_own_nugget_factors(kriging.task, nugget, kriged.variance))
        if nugget or not isinstance(layout := self.task.layout, Scattered):
            return kriged
        # With no nugget a second look at a censored place is censored too, though its Gaussian
        # approximation spills over the limit.
        positions = np.asarray(layout.sites.positions)
        distances, rows = KDTree(positions[self.task.observed]).query(positions[self.task.targets])
        kriged = kriged.scaled(1.0 * (distances > 0))
        return kriged._replace(mean=np.where(distances > 0, kriged.mean, self.task.values[rows]))


def _own_nugget_factors(task: Task, nugget: float, variance: np.ndarray) -> np.ndarray:
    """What multiplies each target's sd, if an observed cell is to have its own value's nugget.

    Kriging gives it a new one. Its own is partly known: with w = τ² / (τ² + d), the field there is
    1 - w times the signal plus w times the pseudo-observation, with a further variance of w d.
    """
    assert task.errors is not None
    _, seen, rows = np.intersect1d(task.targets, task.observed, return_indices=True)
    noise, factors = task.errors[rows] ** 2, np.ones(len(variance))
    weights = nugget / (nugget + noise)
    signal = np.maximum(variance[seen] - nugget, 0)
    factors[seen] = np.sqrt(((1 - weights) ** 2 * signal + weights * noise) / variance[seen])
    return factors
