"""For plenty of data: a few kernels are fitted and scored, and their blend is the candidate."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from dwjax._runtime.compilation import compile_ahead
from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax._runtime.threads import in_background
from dwjax.data.trend import describe_trend
from dwjax.inference.fit import space_for
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.fill.blend import Blend, HeldOutForecasts, cross_fitted, fit_blend
from dwjax.maps.fill.candidate import Candidate
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.folds import Fold
from dwjax.maps.fill.models import KernelModel, models_for
from dwjax.maps.fill.one_kernel import OneKernel
from dwjax.maps.fill.transform_choice import best_of
from dwjax.maps.kriging import Kriging
from dwjax.maps.local_kriging import LocalKriging
from dwjax.maps.result import Choice
from dwjax.maps.roughness import local_roughness
from dwjax.response.response import Response
from dwjax.response.transforms import Transform
from dwjax.spatial.likelihood import Likelihood, expand


class Blended(Candidate):
    """A blend of kernels for each variable, under the best of that variable's transforms.

    Attributes:
        members: The models that could be fitted, from the plainest up. Local kernels come last.
        blends: For each variable that has targets, the rule that combines the members.
    """

    def __init__(self, filling: Filling, contenders: list[list[Transform]]) -> None:
        search = _Search(filling, contenders)
        self.filling, self.members, plainest = filling, search.members, search.members[0]
        super().__init__("blend", plainest.kernel, plainest.response, filling.hold_outs)
        self.rankings, self.failures = search.rankings, search.failures
        last = self.members[-1].kriging
        self.local = last if isinstance(last, LocalKriging) else None
        self.blends: dict[int, Blend] = {}
        self._cross_fitted: dict[Fold, np.ndarray] = {}
        for variable, hold_out in self.hold_outs.items():
            in_folds = hold_out.by_fold(np.array(list(map(hold_out.forecast, self.members))))
            forecasts = np.dstack([self._with_roughness(*pair) for pair in in_folds.items()])
            held = HeldOutForecasts.of(hold_out, self.response.transforms[variable], forecasts)
            options = filling.generator, self.local is not None
            self.blends[variable] = fit_blend(held, *options)
            self._cross_fitted |= hold_out.by_fold(cross_fitted(held, *options))

    def held_out(self, fold: Fold) -> np.ndarray:
        """Each value's forecast is that of a blend fitted without its part of the domain."""
        return self._cross_fitted[fold]

    def predict(self) -> LatentMap:
        """Each variable's blended mean and sd, with draws of the heaviest member's texture."""
        members, blends, task = self.members, self.blends.values(), self.filling.task
        weights = np.mean([blend.weights.mean(0) for blend in blends], axis=0)
        # A fit to the large scales may have the fine texture all wrong.
        heaviest = max(range(len(members)), key=lambda i: (not members[i].large_scales, weights[i]))
        needed = set[int]().union(*(blend.needed for blend in blends))
        needed |= {len(members) - 1} if self.local else set()  # the roughness rests on their mean

        assert self.filling.planning is not None
        self.filling.planning.result()
        drawing = in_background(members[heaviest].predict)
        forecasts = np.ones((len(members), 2, len(task.targets)))
        for index in needed - {heaviest}:
            forecasts[index] = members[index].predict(with_draws=False).kriged.mean_and_sd()
        destination, texture, ensemble, *_ = drawing.result()
        forecasts[heaviest] = texture.mean_and_sd()
        forecasts = self._with_roughness(None, forecasts)

        mean, sd = np.empty((2, len(task.targets)))
        for variable, blend in self.blends.items():
            rows = task.targets // task.layout.size == variable
            mean[rows], sd[rows] = blend(forecasts[..., rows])
        factors = np.divide(sd, forecasts[heaviest, 1], out=0 * sd, where=texture.variance > 0)
        kriged = texture.scaled(factors)._replace(mean=mean)
        ensemble = ensemble and replace(ensemble, means=mean[None], sds=np.sqrt([kriged.variance]))
        warnings = self.filling.gaussian_warnings(destination, self.kernel)
        return LatentMap(destination, kriged, ensemble, warnings)

    def choice(self, variable: int) -> Choice:
        blend, labels = self.blends[variable], [member.label for member in self.members]
        weights = zip(labels, blend.weights.mean(0).tolist(), strict=True)
        return Choice(
            weights={label: weight for label, weight in weights if weight},
            kernels={member.label: member.kernel for member in self.members},
            sd_from=labels[blend.leader],
            local_variance=blend.uses_local_variance,
            scores=self.hold_outs[variable].scores(self),
            failed={label: str(error) for label, error in self.failures.items()},
            transforms=self.rankings.get(variable, {}),
        )

    def _with_roughness(self, fold: Fold | None, forecasts: np.ndarray) -> np.ndarray:
        """The members' means and sds in a fold or at the real targets, as a `Blend` takes them.

        Local kernels give their roughness to all. Without them each member has its own, which at
        the real targets only the blends' leaders need.
        """
        task = self.members[-1].kriging.task
        task, kept = (task.held_out(fold.kept, fold.scored), fold.kept) if fold else (task, ...)
        roughness = np.ones_like(forecasts[:, :1])
        if self.local:
            roughness[:] = self.local.roughness(task, forecasts[-1, 0])
        else:
            leaders = {blend.leader for blend in self.blends.values()}
            wanted = list(range(len(self.members)) if fold else leaders)
            rows = np.array([self.members[i].kriging.trend.innovations[kept] for i in wanted])
            roughness[wanted, 0] = local_roughness(task.layout, task.observed, rows, task.targets)
        return np.concatenate([forecasts, roughness], axis=1)


class _Search:
    """Finds a blend's members. The plainest model chooses the transforms, and then the trend.

    Attributes:
        destination: Under the transforms that were chosen.
        members: The models that were fitted, and have forecast every fold.
        failures: The error of each of the others, by its label.
        rankings: For each variable that had a choice, the held-out CRPS of its transforms.
    """

    def __init__(self, filling: Filling, contenders: list[list[Transform]]) -> None:
        self.filling, self.rankings = filling, dict[int, dict[str, float]]()
        self._start([each[0] for each in contenders])
        plainest, *others = models = models_for(filling.data)
        for model in models:
            self._start_compiling(model)
        with progress_bar("trying models", len(filling.trends) + len(others) + 1) as bar:
            self._choose_transforms(plainest, contenders)
            bar.update()
            for trend in range(1, len(filling.trends)):
                self._attempt(plainest, trend)
                bar.update()
            trend = self._best_trend() if self.members else 0
            for model in others:
                self._attempt(model, trend)
                bar.update()
            if not self.members:
                raise next(iter(self.failures.values()))
            self._attempt_local_kernels()
            bar.update()

    def _start(self, transforms: list[Transform]) -> None:
        """Begin on the scale of these transforms. The folds and the neighbours serve on any."""
        self.destination = self.filling.destination.under(Response(tuple(transforms)))
        self.members: list[OneKernel] = []
        self.failures: dict[str, Exception] = {}
        self._tasks = {0: self.destination.with_values(self.filling.task)}
        self._likelihoods: dict[tuple[int, bool], Likelihood] = {}

    def _choose_transforms(self, model: KernelModel, contenders: list[list[Transform]]) -> None:
        """Attempt the model with the first trend, and end on the scale of the best transforms."""
        undecided = [index for index in self.filling.hold_outs if len(contenders[index]) > 1]
        self._attempt(model, 0, keep_factor=bool(undecided))
        chosen = [each[0 if self.members else -1] for each in contenders]
        for member in self.members:
            for variable in undecided:
                crps = member.crps_under(contenders[variable], variable)
                chosen[variable], self.rankings[variable] = best_of(contenders[variable], crps)
            member.kriging.release_factor()
        if tuple(chosen) != self.destination.response.transforms:
            self._start(chosen)
            self._attempt(model, 0)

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
            likelihood = self._likelihood(model, 0)
            space = space_for(likelihood, model.kernel)
            compile_ahead(lambda: expand(likelihood.terms, space, np.zeros(len(space.names))))

    def _attempt(self, model: KernelModel, trend: int, keep_factor: bool = False) -> None:
        """Add a member with the trend of this index, or else record why it failed."""
        filling = self.filling
        with self._recording_failure(model.name, trend) as label:
            kernel, task = model.fitted(self._likelihood(model, trend)), self._tasks[trend]
            covariance = task.layout.covariance(kernel)
            if filling.planning is None:
                filling.find_neighbours(task, covariance)
            kriging = Kriging(task, covariance, filling.neighbours[None])
            self._add(label, kriging, trend, model.large_scales)
            if not keep_factor:
                kriging.release_factor()
            filling.planning = filling.planning or in_background(lambda: kriging.neighbours.plan)

    def _attempt_local_kernels(self) -> None:
        """Add them with the last member's trend, if the data are a map that is uneven."""
        last = self.members[-1]
        with self._recording_failure("local kernels", last.trend) as label:
            if kriging := LocalKriging.around(last.kriging):
                self._add(label, kriging, last.trend, False)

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

    def _likelihood(self, model: KernelModel, trend: int) -> Likelihood:
        """The trend is taken out beforehand, so that every trend shares one compiled fit."""
        if trend not in self._tasks:
            self._tasks[trend] = self.destination.task(self.filling.trends[trend])
        if (key := (trend, model.large_scales)) not in self._likelihoods:
            data = self.destination.latent_data
            residuals = np.full(data.values.shape, np.nan)
            residuals[data.mask] = self._tasks[trend].residuals()
            self._likelihoods[key] = model.likelihood(data.with_values(residuals))
        return self._likelihoods[key]
