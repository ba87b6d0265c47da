"""The joint distribution behind a prediction, from which further draws can be made."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dwjax.kernels.base import Kernel
from dwjax.maps.kriging import Kriged, Kriging, Neighbours
from dwjax.maps.sweep_plan import Effort
from dwjax.maps.task import Task

_VALUES_AT_A_TIME = 2**24  # draws times targets


@dataclass(frozen=True, eq=False)
class Ensemble:
    """An equal mixture of Gaussian fields at a task's targets, with one member for each kernel.

    It holds no factor and no neighbours, so it is small and can be pickled.

    Attributes:
        task: The data, on the Gaussian scale, and the targets.
        kernels: Kriging with each gives the correlations of one member.
        means: A row for each member, and a column for each target.
        sds: Likewise. They need not be the kernel's own, as those of `fill` are not.
        typical: The kernel that the neighbours are chosen for.
        effort: As in `Neighbours`.
        latent: Whether the targets are without their noise.
        predictor: `Kriging`, or its subclass for local kernels.
    """

    task: Task
    kernels: tuple[Kernel, ...]
    means: np.ndarray
    sds: np.ndarray
    typical: Kernel
    effort: Effort
    latent: bool = False
    predictor: type[Kriging] = Kriging

    @classmethod
    def of(
        cls,
        task: Task,
        neighbours: Neighbours,
        kernels: Sequence[Kernel],
        members: Sequence[Kriged],
        latent: bool = False,
    ) -> "Ensemble":
        """From the predictions that the first few of these kernels gave."""
        means = np.array([member.mean for member in members])
        sds = np.sqrt([member.variance for member in members])
        used, typical = tuple(kernels[: len(members)]), neighbours.typical.kernel
        return cls(task, used, means, sds, typical, neighbours.effort, latent)

    def scaled(self, factors: np.ndarray) -> "Ensemble":
        """With each target's spread about the common mean multiplied by a factor."""
        mean = self.means.mean(axis=0)
        return replace(self, means=mean + (self.means - mean) * factors, sds=self.sds * factors)

    def neighbours(self) -> Neighbours:
        """The neighbours that `draws` needs. One search serves every call."""
        typical = self.task.layout.covariance(self.typical)
        return Neighbours(self.task, typical, self.effort)

    def draws(
        self, count: int, neighbours: Neighbours, generator: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """At least this many draws, as rows, in batches of a bounded size."""
        task, each = self.task, -(-count // len(self.kernels))
        size = max(_VALUES_AT_A_TIME // len(task.targets), 1)
        for kernel, mean, sd in zip(self.kernels, self.means, self.sds, strict=True):
            kriging = self.predictor(task, task.layout.covariance(kernel), neighbours)
            for start in range(0, each, size):
                kriged = kriging.approximate(generator.spawn(min(size, each - start)), self.latent)
                kriging_sd = np.sqrt(kriged.variance)
                yield mean + kriged.errors * np.divide(
                    sd, kriging_sd, out=0 * sd, where=kriging_sd > 0
                )


@dataclass(frozen=True, eq=False)
class Joint:
    """One variable's part of an ensemble.

    Attributes:
        ensemble: The ensemble of all the variables.
        columns: Which of its targets are this variable's.
        places: True where they lie in the variable's maps.
        gaussian_draws: After a transform, the prediction's own draws there, before its inverse.
            Clipping loses what lies beyond a bound, and tiles need that to join their draws.
    """

    ensemble: Ensemble
    columns: slice
    places: np.ndarray
    gaussian_draws: np.ndarray | None = None
