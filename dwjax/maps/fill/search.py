"""The search for a blend's members: a transform, a trend, and a few kernels that were fitted."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from dwjax._runtime.compilation import compile_ahead
from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax.data.trend import describe_trend
from dwjax.inference.fit import space_for
from dwjax.maps.fill.blend import HeldOutForecasts
from dwjax.maps.fill.filling import EFFORT_FOR_A_MAP, USUAL_EFFORT, Filling
from dwjax.maps.fill.models import KernelModel, models_for
from dwjax.maps.fill.one_kernel import OneKernel
from dwjax.maps.fill.transform_choice import best_of
from dwjax.maps.kriging import Kriging
from dwjax.maps.local_kriging import LocalKriging, local_gain
from dwjax.maps.map_kriging import MapKriging, as_map
from dwjax.maps.roughness import variogram_exponent
from dwjax.maps.task import Task
from dwjax.response.response import Response
from dwjax.response.transforms import Transform
from dwjax.spatial.likelihood import Likelihood, expand

# A map's gain is how much better local kernels predict than one kernel, in log likelihood per cell.
# Below the first limit they are not tried. Above the second they are blended with one stationary
# model instead of two. Each limit saves a sweep at a small cost in accuracy, and was set on the
# development half of `benchmarks.maps.filling halves`.
_LEAST_GAIN = 0.005
AMPLE_GAIN = 0.02
# With fewer values than this the gain is too noisy to trust, so local kernels are tried even below
# the first limit. They cost little there. `benchmarks.maps.several cube` has such maps.
_FEWEST_FOR_A_GAIN = 2**11
# Beyond this exponent of the variogram a map is smoother than local kernels can follow, so the
# stationary model that goes with them is the Matérn, although its fit takes longer.
_SMOOTH = 1.4


class ModelSearch:
    """Finds a blend's members. The plainest model chooses the transforms, and then the trend.

    A map has so many cells that a linear trend costs it nothing, and its local kernels stand in for
    a sum of scales. So it is spared both of those trials.

    Attributes:
        destination: Under the transforms that were chosen.
        members: The models that were fitted, and have forecast every fold.
        failures: The error of each of the others, by its label.
        rankings: For each variable that had a choice, the held-out CRPS of its transforms.
        is_uneven: Whether the data are a map on which local kernels plainly gain.
    """

    def __init__(self, filling: Filling, contenders: list[list[Transform]]) -> None:
        self.filling, self.rankings = filling, dict[int, dict[str, float]]()
        self._start([each[0] for each in contenders])
        for model in self._models:
            self._start_compiling(model)
        with progress_bar("trying models", len(self._trends) + len(self._models)) as bar:
            self._choose_transforms(contenders)
            bar.update()
            for trend in self._trends[1:]:
                self._attempt(self._models[0], trend)
                bar.update()
            trend = self._best_trend() if self.members else self._trends[0]
            for model in self._models[1:]:
                self._attempt(model, trend)
                bar.update()
            if not self.members:
                raise next(iter(self.failures.values()))
            self.is_uneven = self._gain is not None and self._gain > _LEAST_GAIN
            if self.is_uneven or (self._gain is not None and filling.count < _FEWEST_FOR_A_GAIN):
                self._attempt_local_kernels()
            bar.update()

    def _start(self, transforms: list[Transform]) -> None:
        """Start the search afresh on transformed data, for which other models may be needed."""
        filling = self.filling
        self.destination = filling.destination.under(Response(tuple(transforms)))
        self.members: list[OneKernel] = []
        self.failures: dict[str, Exception] = {}
        self._tasks = {0: self.destination.with_values(filling.task)}
        self._likelihoods: dict[tuple[int, bool], Likelihood] = {}
        self._gain = local_gain(self._tasks[0])
        self._models, self._trends = models_for(filling.data), range(len(filling.trends))
        if self._gain is not None:
            fine, large, _ = self._models
            exponent = variogram_exponent(as_map(self._tasks[0], self._tasks[0].residuals()))
            alone = fine if exponent > _SMOOTH else large
            self._models = [alone] if self._gain > AMPLE_GAIN else [fine, large]
            self._trends = self._trends[-1:]

    def _choose_transforms(self, contenders: list[list[Transform]]) -> None:
        """Attempt the plainest model, and end on the scale of the best transforms."""
        undecided = [index for index in self.filling.hold_outs if len(contenders[index]) > 1]
        self._attempt(plainest := self._models[0], self._trends[0], keep_factor=bool(undecided))
        chosen = [each[0 if self.members else -1] for each in contenders]
        for member in self.members:
            for variable in undecided:
                crps = member.crps_under(contenders[variable], variable)
                chosen[variable], self.rankings[variable] = best_of(contenders[variable], crps)
            member.kriging.release_factor()
        if tuple(chosen) != self.destination.response.transforms:
            self._start(chosen)
            if self._models[0].name != plainest.name:  # Another kernel needs other neighbours.
                self.filling.neighbours.clear()
            self._attempt(self._models[0], self._trends[0])

    def _best_trend(self) -> int:
        """The trend of the member so far with the least absolute errors."""
        losses = np.ones(len(self.members))
        for variable, hold_out in self.filling.hold_outs.items():
            forecasts = np.array(list(map(hold_out.forecast, self.members)))
            transform = self.destination.response.transforms[variable]
            held = HeldOutForecasts.of(hold_out, transform, forecasts)
            losses *= np.abs(held.truth - forecasts[:, 0]) @ held.worth
        return self.members[int(np.argmin(losses))].trend

    def _start_compiling(self, model: KernelModel) -> None:
        """Let this model's fit compile while earlier ones run. `_attempt` reports any failure."""
        with suppress(ValueError, RuntimeError):
            likelihood = self._likelihood(model, self._trends[0])
            space = space_for(likelihood, model.kernel)
            compile_ahead(lambda: expand(likelihood.terms, space, np.zeros(len(space.names))))

    def _attempt(self, model: KernelModel, trend: int, keep_factor: bool = False) -> None:
        """Add a member with the trend of this index, or else record why it failed."""
        filling = self.filling
        with self._recording_failure(model.name, trend) as label:
            kernel, task = model.fitted(self._likelihood(model, trend)), self._task(trend)
            covariance = task.layout.covariance(kernel)
            is_a_map = self._gain is not None
            if not filling.neighbours:
                effort = EFFORT_FOR_A_MAP if is_a_map else USUAL_EFFORT
                filling.find_neighbours(task, covariance, effort)
            kind = MapKriging if is_a_map else Kriging
            kriging = kind(task, covariance, filling.neighbours[None])
            self._add(label, kriging, trend, model.large_scales)
            if not keep_factor:
                kriging.release_factor()

    def _attempt_local_kernels(self) -> None:
        """Add them with the last member's trend."""
        last = self.members[-1]
        with self._recording_failure("local kernels", last.trend) as label:
            self._add(label, LocalKriging.around(last.kriging), last.trend, False)

    def _add(self, label: str, kriging: Kriging, trend: int, large_scales: bool) -> None:
        filling, destination = self.filling, self.destination
        shared = label, kriging.covariance.kernel, destination.response, filling.hold_outs
        member = OneKernel(*shared, filling, destination, kriging, trend, large_scales)
        for hold_out in member.hold_outs.values():
            hold_out.forecast(member)  # which may fail
        self.members.append(member)

    @contextmanager
    def _recording_failure(self, name: str, trend: int) -> Iterator[str]:
        """Gives the model's label."""
        label = f"{name}, {describe_trend(self.filling.trends[trend].trend)}"
        try:
            with showing_progress(False):
                yield label
        except (ValueError, RuntimeError) as error:
            if "RESOURCE_EXHAUSTED" in str(error):  # how XLA reports that memory ran out
                raise MemoryError(f"Memory ran out in trying the model {label!r}.") from error
            self.failures[label] = error

    def _task(self, trend: int) -> Task:
        if trend not in self._tasks:
            self._tasks[trend] = self.destination.task(self.filling.trends[trend])
        return self._tasks[trend]

    def _likelihood(self, model: KernelModel, trend: int) -> Likelihood:
        """The trend is taken out beforehand, so that every trend shares one compiled fit."""
        if (key := (trend, model.large_scales)) not in self._likelihoods:
            data = self.destination.latent_data
            residuals = np.full(data.values.shape, np.nan)
            residuals[data.mask] = self._task(trend).residuals()
            self._likelihoods[key] = model.likelihood(data.with_values(residuals))
        return self._likelihoods[key]
