"""What `fill` chose for one map, in a form that a like map can follow without choosing."""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np

from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import all_parameters, value_at
from dwjax.maps.fill.blend import Blend
from dwjax.maps.fill.blended import Blended
from dwjax.maps.fill.candidate import Candidate
from dwjax.maps.fill.filling import EFFORT_FOR_A_MAP, Filling
from dwjax.maps.fill.latent_field import LatentField
from dwjax.maps.fill.one_kernel import OneKernel
from dwjax.maps.fill.search import AMPLE_GAIN
from dwjax.maps.local_kriging import LocalKriging, local_gain
from dwjax.maps.map_kriging import MapKriging, as_map
from dwjax.maps.task import Task
from dwjax.response.response import FamilyResponse, Response
from dwjax.response.transforms import IDENTITY

# On the scale of a transform, a map's values may pass those that it was chosen for by this share of
# their range. Farther out it may be far steeper than anything that was tried.
_FARTHEST_BEYOND = 0.5


class Recipe(abc.ABC):
    """It holds no data, so it is small and can be pickled."""

    @abc.abstractmethod
    def follow(self, filling: Filling) -> Candidate:
        """The same model for other data. A `ValueError` says that they are too unlike."""


def recipe_of(candidate: Candidate) -> Recipe | None:
    """The recipe of the best candidate for a tile, unless its data were too few or too broken."""
    if isinstance(candidate, LatentField) and not candidate.filling.has_few_values:
        return _FamilyRecipe(candidate.chosen)
    if not (
        isinstance(candidate, Blended) and isinstance(candidate.members[0].kriging, MapKriging)
    ):
        return None
    members, task = candidate.members, candidate.members[0].kriging.task
    return _BlendRecipe(
        candidate.response,
        tuple(
            _Member(x.label, x.kernel, x.large_scales, x.kriging is candidate.local)
            for x in members
        ),
        candidate.blends[0],
        _typical_step(task),
        (float(task.values.min()), float(task.values.max())),
    )


@dataclass(frozen=True)
class _FamilyRecipe(Recipe):
    """A family and its transform. The kernel is fitted again, since it has no local form."""

    response: FamilyResponse

    def follow(self, filling: Filling) -> Candidate:
        family, [transform] = self.response.family, self.response.transforms
        return LatentField(filling, [FamilyResponse.of(filling.data, family, transform)])


class _Member(NamedTuple):
    label: str
    kernel: Kernel
    large_scales: bool
    is_local: bool


@dataclass(frozen=True)
class _BlendRecipe(Recipe):
    """A blend, with the typical step and the extremes of its map on the latent scale."""

    response: Response
    members: tuple[_Member, ...]
    blend: Blend
    step: float
    extremes: tuple[float, float]

    def follow(self, filling: Filling) -> Candidate:
        destination, trend = filling.destination.under(self.response), len(filling.trends) - 1
        task = destination.task(filling.trends[trend])
        self._require_alike(task)
        factor, members = _typical_step(task) / self.step, list[OneKernel]()
        for label, kernel, large_scales, is_local in self.members:
            if is_local:
                kriging: MapKriging = LocalKriging.around(members[-1].kriging)
            else:
                covariance = task.layout.covariance(_times(kernel, factor))
                if not members:
                    filling.find_neighbours(task, covariance, EFFORT_FOR_A_MAP)
                kriging = MapKriging(task, covariance, filling.neighbours[None])
            shared = label, kriging.covariance.kernel, self.response, filling.hold_outs
            members.append(OneKernel(*shared, filling, destination, kriging, trend, large_scales))
        return Blended(filling, members, {0: self.blend.scaled(factor)})

    def _require_alike(self, task: Task) -> None:
        gain, (least, most) = local_gain(task), self.extremes
        # A blend that has no fine-scale kernel but the local ones needs a map that is uneven.
        needs_local, has_local = self.members[0].large_scales, self.members[-1].is_local
        if gain is None or (needs_local and gain < 0) or (not has_local and gain > AMPLE_GAIN):
            raise ValueError("The map is more or less even than the one that the blend is for.")
        beyond = max(least - task.values.min(), task.values.max() - most) / (most - least)
        if self.response.transforms[0].kind != IDENTITY.kind and beyond > _FARTHEST_BEYOND:
            raise ValueError("The values lie far beyond those that the transform was chosen for.")


def _typical_step(task: Task) -> float:
    """The mean absolute difference between adjacent cells."""
    values = as_map(task, task.values)
    return float(np.nanmean(np.abs(np.append(np.diff(values, axis=0), np.diff(values, axis=1)))))


def _times(kernel: Kernel, factor: float) -> Kernel:
    """The kernel of a field that is multiplied by this factor."""
    powers = {"amplitude": 1, "variance": 2}
    scaled = [p for p in all_parameters(kernel) if p.role in powers]
    values = [value_at(kernel, p.path) * factor ** powers[p.role] for p in scaled]
    return eqx.tree_at(lambda each: [value_at(each, p.path) for p in scaled], kernel, values)
