"""A candidate for a map, and the one loop that scores any candidate on held-out values."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from dwjax._runtime.progress import progress_bar
from dwjax.data.kinds import Data
from dwjax.kernels.base import Kernel
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.fill.folds import Fold
from dwjax.maps.result import Choice
from dwjax.response.marginals import Marginals
from dwjax.response.response import Response
from dwjax.response.scores import ScoreTerms, averaged


@dataclass(eq=False)
class Candidate(abc.ABC):
    """A model of the data, which can forecast hidden values and predict the real targets.

    Attributes:
        label: What a result calls it.
        kernel: Its kernel, or a typical one if it has many.
        response: It works on the latent scale of this.
        hold_outs: The values on which it is scored, for each variable that has targets.
    """

    label: str
    kernel: Kernel
    response: Response
    hold_outs: dict[int, "HoldOut"]

    @abc.abstractmethod
    def held_out(self, fold: Fold) -> np.ndarray:
        """The latent mean and sd at a fold's scored values, as two rows, from those that it keeps.

        As for any target, the sd leaves out the hidden value's own known error.
        """

    @abc.abstractmethod
    def predict(self) -> LatentMap:
        """The prediction at the real targets, from all the data."""

    def choice(self, variable: int) -> Choice:
        """How a result describes it, with its held-out scores."""
        label, scores = self.label, self.hold_outs[variable].scores(self)
        return Choice({label: 1.0}, {label: self.kernel}, label, False, scores)


class HoldOut:
    """The values of one variable that some folds hide and score, end to end.

    Attributes:
        places: The flat index of each value in the data.
        truth: The values, on the data's own scale.
        errors: The sds of their known errors, or zeros.
        weights: As in `Fold`; likewise `tiles`.
    """

    def __init__(self, data: Data, variable: int, folds: list[Fold]) -> None:
        self.data, self.variable, self.folds = data, variable, folds
        self.places = np.flatnonzero(data.mask)[np.concatenate([fold.scored for fold in folds])]
        self.weights = np.concatenate([fold.weights for fold in folds])
        self.tiles = np.concatenate([fold.tiles for fold in folds])
        self.truth = data.values.flat[self.places]
        self.errors = 0 * self.truth if data.errors is None else data.errors.flat[self.places]
        self._forecasts = WeakKeyDictionary[Candidate, np.ndarray]()

    def gather(self, of_fold: Callable[[Fold], np.ndarray]) -> np.ndarray:
        """What the function gives for each fold's values, end to end along the last axis."""
        parts = []
        with progress_bar("folds", len(self.folds)) as bar:
            for fold in self.folds:
                parts.append(of_fold(fold))
                bar.update()
        return np.concatenate(parts, axis=-1)

    def by_fold(self, gathered: np.ndarray) -> dict[Fold, np.ndarray]:
        """The inverse of `gather`."""
        ends = np.cumsum([len(fold.scored) for fold in self.folds])[:-1]
        return dict(zip(self.folds, np.split(gathered, ends, axis=-1), strict=True))

    def forecast(self, candidate: Candidate) -> np.ndarray:
        """Its latent mean and sd of the values, as two rows. Each candidate is asked only once."""
        if candidate not in self._forecasts:
            self._forecasts[candidate] = self.gather(candidate.held_out)
        return self._forecasts[candidate]

    def distribution(self, response: Response, forecast: np.ndarray) -> Marginals:
        """A forecast taken back to the data's scale. Each value was measured with its own error."""
        errors = response.transforms[self.variable].errors(self.truth, self.errors)
        return Marginals(forecast[0], np.hypot(forecast[1], errors), response.output(self.variable))

    def crps(self, response: Response, forecast: np.ndarray) -> float:
        """The mean CRPS of a forecast with no family, for less than all the scores would cost."""
        terms = self.distribution(response, forecast).crps(self.truth)
        return float(np.average(terms, weights=self.weights))

    def terms(self, candidate: Candidate, judge: Response | None = None) -> ScoreTerms:
        """The terms of its scores, with 95% intervals, by its own response or else the judge."""
        predicted = self.distribution(candidate.response, self.forecast(candidate))
        judge = (judge or candidate.response).at(self.data, self.places)
        return judge.score_terms(self.truth, predicted, 0.95, predicted.moments()[0])

    def scores(self, candidate: Candidate, judge: Response | None = None) -> dict[str, float]:
        """The weighted averages of `terms`."""
        return averaged(self.terms(candidate, judge), self.weights)
