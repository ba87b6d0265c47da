"""For plenty of data: a few kernels are fitted and scored, and their blend is the candidate."""

import threading
from dataclasses import replace

import numpy as np

from dwjax._runtime.threads import in_background
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.fill.blend import Blend, HeldOutForecasts, cross_fitted, fit_blend, restrained
from dwjax.maps.fill.candidate import Candidate
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.folds import Fold
from dwjax.maps.fill.one_kernel import OneKernel
from dwjax.maps.fill.search import ModelSearch
from dwjax.maps.local_kriging import LocalKriging
from dwjax.maps.map_kriging import MapKriging
from dwjax.maps.result import Choice
from dwjax.response.transforms import Transform

# Only one sweep runs at a time, and a map needs one for each model in its blend. This lock lets a
# tile of a scene finish all its sweeps before another begins. Its thread can then prepare the next
# tile while the other sweeps.
_ONE_MAP_AT_A_TIME = threading.Lock()


class Blended(Candidate):
    """A blend of kernels for each variable, under the best of that variable's transforms.

    Attributes:
        members: The models that could be fitted, from the plainest up. Local kernels come last.
        blends: For each variable that has targets, the rule that combines the members.
    """

    def __init__(
        self, filling: Filling, members: list[OneKernel], blends: dict[int, Blend]
    ) -> None:
        super().__init__("blend", members[0].kernel, members[0].response, filling.hold_outs)
        self.filling, self.members, self.blends = filling, members, blends
        last = members[-1].kriging
        self.local = last if isinstance(last, LocalKriging) else None
        self.rankings: dict[int, dict[str, float]] = {}
        self.failures: dict[str, Exception] = {}
        self._cross_fitted: dict[Fold, np.ndarray] = {}

    @classmethod
    def chosen(cls, filling: Filling, contenders: list[list[Transform]]) -> "Blended":
        """With the members and the blends that forecast these data's held-out values best."""
        search = ModelSearch(filling, contenders)
        blended = cls(filling, search.members, {})
        blended.rankings, blended.failures = search.rankings, search.failures
        for variable, hold_out in blended.hold_outs.items():
            in_folds = hold_out.by_fold(np.array(list(map(hold_out.forecast, search.members))))
            forecasts = np.dstack([blended._with_roughness(*pair) for pair in in_folds.items()])
            held = HeldOutForecasts.of(hold_out, blended.response.transforms[variable], forecasts)
            options = filling.generator, search.is_uneven and blended.local is not None
            blended.blends[variable] = fit_blend(held, *options)
            forecast = blended._restrained(variable, cross_fitted(held, *options), forecasts)
            blended._cross_fitted |= hold_out.by_fold(forecast)
        return blended

    def held_out(self, fold: Fold) -> np.ndarray:
        """Each value's forecast is that of a blend fitted without its part of the domain.

        A blend that came from another map has seen none of them.
        """
        if fold in self._cross_fitted:
            return self._cross_fitted[fold]
        forecasts = np.array([member.held_out(fold) for member in self.members])
        return self._restrained(0, self.blends[0](self._with_roughness(fold, forecasts)), forecasts)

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
        forecasts = np.ones((len(members), 2, len(task.targets)))
        with _ONE_MAP_AT_A_TIME:
            drawing = in_background(members[heaviest].predict)
            for index in needed - {heaviest}:
                forecasts[index] = members[index].predict(with_draws=False).kriged.mean_and_sd()
            destination, texture, ensemble, *_ = drawing.result()
        forecasts[heaviest] = texture.mean_and_sd()
        forecasts = self._with_roughness(None, forecasts)

        mean, sd = np.empty((2, len(task.targets)))
        for variable, blend in self.blends.items():
            rows = task.targets // task.layout.size == variable
            each = forecasts[..., rows]
            mean[rows], sd[rows] = self._restrained(variable, blend(each), each)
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

    def _restrained(self, variable: int, blended: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
        """Limit a blend's sd by this variable's data. The first member gives the stationary sd."""
        task, transform = self.filling.task, self.response.transforms[variable]
        values = task.values[task.variables == variable]
        return restrained(blended, forecasts[0, 1], transform, values)

    def _with_roughness(self, fold: Fold | None, forecasts: np.ndarray) -> np.ndarray:
        """The members' means and sds in a fold or at the real targets, as a `Blend` takes them.

        On a map the last member's roughness serves for all. Otherwise each member has its own,
        which at the real targets only the blends' leaders need.
        """
        krigings, roughness = (
            [each.kriging for each in self.members],
            np.ones_like(forecasts[:, :1]),
        )
        task = krigings[0].task.held_out(fold.kept, fold.scored) if fold else krigings[0].task
        if isinstance(krigings[0], MapKriging):
            guide = -1 if self.local else 0
            roughness[:] = krigings[guide].roughness(task, forecasts[guide, 0])
        else:
            leaders = {blend.leader for blend in self.blends.values()}
            for index in range(len(krigings)) if fold else leaders:
                roughness[index] = krigings[index].roughness(task, forecasts[index, 0])
        return np.concatenate([forecasts, roughness], axis=1)
