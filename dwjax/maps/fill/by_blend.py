"""`fill` for plenty of data: fit a few models, score them on held-out gaps, and blend them."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from dwjax._runtime.compilation import compile_ahead
from dwjax._runtime.keys import host_generator
from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax._runtime.threads import in_background
from dwjax.data.kinds import Data
from dwjax.data.trend import ResolvedTrend, describe_trend
from dwjax.inference.fit import space_for
from dwjax.kernels.base import Kernel
from dwjax.maps.destinations import Destination, on_scale
from dwjax.maps.ensemble import Ensemble
from dwjax.maps.fill.blend import Blend, HeldOut, fit_blend, honest_forecasts
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.folds import Fold, make_folds, pooled
from dwjax.maps.fill.models import Model, models_for
from dwjax.maps.fill.transform_choice import best_of
from dwjax.maps.fill.transform_scores import held_out_crps
from dwjax.maps.kriging import Kriged, Kriging, Neighbours
from dwjax.maps.local_kriging import LocalKriging
from dwjax.maps.mixture import draw_generators
from dwjax.maps.result import Choice
from dwjax.maps.roughness import local_roughness
from dwjax.maps.task import Task
from dwjax.response.scores import mean_scores
from dwjax.response.transforms import Transform
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.likelihood import Likelihood, expand

# The blend's sd is calibrated on the folds, so its kriging need not be as close to exact as that of
# `predict`. Smooth and noisy cubes would take several times as long if it were.
MOST_NEIGHBOURS = 100
_FEWEST_FOLDS, _WORK_IN_FOLDS = 2, 2**25


class _Candidate(NamedTuple):
    """A fitted model, and for each variable and each of its folds the forecast mean and sd."""

    label: str
    large_scales: bool
    trend: int
    kriging: Kriging
    forecasts: dict[int, list[np.ndarray]]


def fill_by_blend(
    destination: Destination,
    task: Task,
    trends: list[ResolvedTrend],
    contenders: list[list[Transform]],
    num_draws: int,
    key: Array,
) -> Filling:
    """The prediction at the task's targets, under the best of each variable's transforms."""
    generator = host_generator(key)
    trials = _Trials(destination, task, trends, [own[0] for own in contenders], generator)
    plainest, *others = models = models_for(destination.data)
    for model in models:
        trials.start_compiling(model)
    with progress_bar("trying models", len(trends) + len(others) + 1) as bar:
        rankings = trials.choose_transforms(plainest, contenders)
        bar.update()
        for trend in range(1, len(trends)):
            trials.attempt(plainest, trend)
            bar.update()
        trend = trials.best_trend()
        for model in others:
            trials.attempt(model, trend)
            bar.update()
        if not (candidates := trials.candidates):
            raise next(iter(trials.failures.values()))
        trials.attempt_local_kernels()
        bar.update()

    blends, choices, forecasts = {}, {}, {}
    uneven = _local_kriging(candidates) is not None
    for variable, held in trials.held_out():
        blend = blends[variable] = fit_blend(held, generator, uneven)
        weights = zip(candidates, blend.weights.mean(0).tolist(), strict=True)
        truth = task.values[pooled(trials.folds[variable])[0]]
        transform = trials.transforms[variable]
        forecasts[variable] = honest_forecasts(held, generator, transform, uneven)
        choices[variable] = Choice(
            weights={candidate.label: weight for candidate, weight in weights if weight},
            kernels={own.label: own.kriging.covariance.kernel for own in candidates},
            sd_from=candidates[blend.leader].label,
            local_variance=blend.uses_local_variance,
            scores=mean_scores(truth, forecasts[variable], weights=held.weights),
            failed={label: str(error) for label, error in trials.failures.items()},
            transforms=rankings.get(variable, {}),
        )
    assert trials.planning is not None
    trials.planning.result()
    found, ensemble = _blended(task, candidates, blends, draw_generators(key, num_draws))
    return Filling(
        found, ensemble, trials.transforms, choices, trials.folds.get(0, []), forecasts.get(0)
    )


class _Trials:
    """Models that have been fitted and have forecast the folds. They all share their neighbours."""

    def __init__(
        self,
        destination: Destination,
        task: Task,
        trends: list[ResolvedTrend],
        transforms: list[Transform],
        generator: np.random.Generator,
    ) -> None:
        self._given, self._given_task, self.trends = destination, task, trends
        self.folds = {
            variable: make_folds(task.layout, task.observed, task.targets, variable, generator)
            for variable in np.unique(task.targets // task.layout.size).tolist()
        }
        self._neighbours: dict[tuple[int, int] | None, Neighbours] = {}
        self.planning: Future | None = None  # the search for the neighbours of the real gaps
        self._start(transforms)

    def _start(self, transforms: list[Transform]) -> None:
        """Begin on the scale of these transforms. The folds and the neighbours serve on any."""
        self.transforms, self.destination = transforms, on_scale(self._given, transforms)
        self.data: Data = self.destination.data
        values, errors = self.data.values[self.data.mask], self.data.observed_errors
        self.tasks = {0: self._given_task._replace(values=values, errors=errors)}
        self.candidates: list[_Candidate] = []
        self.failures: dict[str, Exception] = {}
        self._likelihoods: dict[tuple[int, bool], Likelihood] = {}

    def choose_transforms(
        self, model: Model, contenders: list[list[Transform]]
    ) -> dict[int, dict[str, float]]:
        """Attempt the model with the first trend, and end on the scale of the best transforms.

        For each variable that had a choice, this gives the held-out CRPS of its contenders.
        """
        undecided = [variable for variable in self.folds if len(contenders[variable]) > 1]
        self.attempt(model, 0, keep_factor=bool(undecided))
        chosen, rankings = list(self.transforms), {}
        if not self.candidates:
            chosen = [own[-1] for own in contenders]
        elif undecided:
            kriging = self.candidates[0].kriging
            for variable in undecided:
                own, folds = contenders[variable], self.folds[variable]
                plans = [self._neighbours[variable, index].plan for index in range(len(folds))]
                crps = held_out_crps(self._given_task, variable, own, kriging, folds, plans)
                chosen[variable] = best_of(own, crps)
                rankings[variable] = dict(zip(map(str, own), crps, strict=True))
            kriging.release_factor()
        if chosen != self.transforms:
            self._start(chosen)
            self.attempt(model, 0)
        return rankings

    def start_compiling(self, model: Model) -> None:
        """Let this model's fit compile while earlier ones run. `attempt` reports any failure."""
        with suppress(ValueError, RuntimeError):
            likelihood = self._likelihood(model, 0)
            space = space_for(likelihood, model.kernel)
            compile_ahead(lambda: expand(likelihood.terms, space, np.zeros(len(space.names))))

    def attempt(self, model: Model, trend: int, keep_factor: bool = False) -> None:
        """Add a candidate with the trend of this index, or else record why it failed."""
        label = f"{model.name}, {describe_trend(self.trends[trend].trend)}"
        with self._recording_failure(label):
            kriging = self._kriging(trend, model.fitted(self._likelihood(model, trend)))
            self._add(label, model.large_scales, trend, kriging)
            if not keep_factor:
                kriging.release_factor()
            if self.planning is None:  # plan the real gaps while the other models are fitted
                self.planning = in_background(lambda: kriging.neighbours.plan)

    def attempt_local_kernels(self) -> None:
        """Add them with the last candidate's trend, if the data are a map that is uneven."""
        last = self.candidates[-1]
        label = f"local kernels, {describe_trend(self.trends[last.trend].trend)}"
        with self._recording_failure(label):
            if kriging := LocalKriging.around(last.kriging):
                self._add(label, False, last.trend, kriging)

    def best_trend(self) -> int:
        """That of the candidate so far with the least absolute errors."""
        if not self.candidates:
            return 0
        each = self.held_out(with_roughness=False)
        losses = [np.abs(held.truth - held.forecasts[:, 0]) @ held.worth for _, held in each]
        return self.candidates[int(np.argmin(np.prod(losses, axis=0)))].trend

    def held_out(self, with_roughness: bool = True) -> Iterator[tuple[int, HeldOut]]:
        """For each variable, its hidden values and every candidate's forecasts of them."""
        wanted = range(len(self.candidates)) if with_roughness else ()
        for variable, folds in self.folds.items():
            each = []
            for index, fold in enumerate(folds):
                forecasts = np.array([own.forecasts[variable][index] for own in self.candidates])
                each.append(_with_roughness(forecasts, self.candidates, wanted, fold))
            scored, weights, tiles = pooled(folds)
            forecasts = np.concatenate(each, axis=-1)
            task = self.tasks[0]
            known = np.zeros(len(scored)) if task.errors is None else task.errors[scored]
            yield variable, HeldOut(task.values[scored], weights, tiles, forecasts, known)

    @contextmanager
    def _recording_failure(self, label: str) -> Iterator[None]:
        try:
            with showing_progress(False):
                yield
        except (ValueError, RuntimeError) as error:
            if "RESOURCE_EXHAUSTED" in str(error):  # how XLA reports that memory ran out
                raise MemoryError(f"Memory ran out in trying the model {label!r}.") from error
            self.failures[label] = error

    def _add(self, label: str, large_scales: bool, trend: int, kriging: Kriging) -> None:
        """Forecast every fold, and keep the candidate."""
        forecasts = {variable: list[np.ndarray]() for variable in self.folds}
        for variable, folds in self.folds.items():
            for index, fold in enumerate(folds):
                task = kriging.task.held_out(fold.kept, fold.scored)
                found = kriging.held_out(task, self._neighbours[variable, index])
                forecasts[variable].append(np.array([found.mean, np.sqrt(found.variance)]))
        self.candidates.append(_Candidate(label, large_scales, trend, kriging, forecasts))

    def _likelihood(self, model: Model, trend: int) -> Likelihood:
        """The trend is taken out beforehand, so that every trend shares one compiled fit."""
        if trend not in self.tasks:
            self.tasks[trend] = self.destination.task(self.trends[trend])
        if (key := (trend, model.large_scales)) not in self._likelihoods:
            self._likelihoods[key] = model.likelihood(self._residuals(self.tasks[trend]))
        return self._likelihoods[key]

    def _residuals(self, task: Task) -> Data:
        values = np.full(self.data.values.shape, np.nan)
        values[self.data.mask] = task.residuals()
        return self.data.with_values(values)

    def _kriging(self, trend: int, kernel: Kernel) -> Kriging:
        task = self.tasks[trend]
        covariance = task.layout.covariance(kernel)
        if self.planning is None:
            self._find_neighbours(task, covariance)
        return Kriging(task, covariance, self._neighbours[None])

    def _find_neighbours(self, task: Task, typical: Covariance) -> None:
        """For the real targets and for each fold. Folds that would take too long are dropped."""
        self._neighbours = {None: Neighbours(task, typical, MOST_NEIGHBOURS)}
        for variable, folds in self.folds.items():
            work = 0
            for index, fold in enumerate(folds):
                if index >= _FEWEST_FOLDS and work > _WORK_IN_FOLDS:
                    del folds[index:]
                    break
                own = Neighbours(task.held_out(fold.kept, fold.scored), typical, MOST_NEIGHBOURS)
                self._neighbours[variable, index] = own
                work += own.plan.work


def _local_kriging(candidates: list[_Candidate]) -> LocalKriging | None:
    """That of the local kernels, which come last if they are among the candidates."""
    last = candidates[-1].kriging
    return last if isinstance(last, LocalKriging) else None


def _with_roughness(
    forecasts: np.ndarray, candidates: list[_Candidate], wanted: Iterable[int], fold: Fold | None
) -> np.ndarray:
    """The candidates' means and sds in a fold or at the real targets, as `HeldOut` has them.

    Local kernels give their roughness to all. Without them, each that is `wanted` finds its own.
    """

    def task_of(kriging: Kriging) -> Task:
        return kriging.task.held_out(fold.kept, fold.scored) if fold else kriging.task

    roughness = np.ones_like(forecasts[:, :1])
    if local := _local_kriging(candidates):
        roughness[:] = local.roughness(task_of(local), forecasts[-1, 0])
    elif wanted := list(wanted):
        task, kept = task_of(candidates[0].kriging), fold.kept if fold else slice(None)
        rows = np.array([candidates[index].kriging.trend.innovations[kept] for index in wanted])
        roughness[wanted, 0] = local_roughness(task.layout, task.observed, rows, task.targets)
    return np.concatenate([forecasts, roughness], axis=1)


def _blended(
    task: Task,
    candidates: list[_Candidate],
    blends: dict[int, Blend],
    generators: list[np.random.Generator],
) -> tuple[Kriged, Ensemble]:
    """Each variable's blended mean and sd, with draws that have the heaviest model's texture."""
    weights = np.mean([blend.weights.mean(0) for blend in blends.values()], axis=0)
    # A fit to the large scales may have the fine texture all wrong.
    ranks = [(not c.large_scales, w) for c, w in zip(candidates, weights, strict=True)]
    heaviest, leaders = ranks.index(max(ranks)), {blend.leader for blend in blends.values()}
    forecasts = np.ones((len(candidates), 2, len(task.targets)))
    needed = set[int]().union(*(blend.needed for blend in blends.values()))
    if _local_kriging(candidates):  # the roughness rests on their mean
        needed.add(len(candidates) - 1)

    def forecast(index: int) -> Kriged:
        found = candidates[index].kriging.approximate(generators if index == heaviest else ())
        forecasts[index] = found.mean, np.sqrt(found.variance)
        return found

    drawing = in_background(lambda: forecast(heaviest))
    for index in needed - {heaviest}:
        forecast(index)
    texture = drawing.result()
    forecasts = _with_roughness(forecasts, candidates, leaders, None)
    mean, sd = np.empty((2, len(task.targets)))
    for variable, blend in blends.items():
        own = task.targets // task.layout.size == variable
        mean[own], sd[own] = blend(forecasts[..., own])
    factors = np.divide(sd, forecasts[heaviest, 1], out=0 * sd, where=texture.variance > 0)
    found, kriging = texture.scaled(factors)._replace(mean=mean), candidates[heaviest].kriging
    ensemble = Ensemble.of(kriging.task, kriging.neighbours, [kriging.covariance.kernel], [found])
    return found, replace(ensemble, predictor=type(kriging))
