"""What either of `fill`'s two methods hands back."""

from typing import NamedTuple

from dwjax.maps.ensemble import Ensemble
from dwjax.maps.fill.folds import Fold
from dwjax.maps.kriging import Kriged
from dwjax.maps.result import Choice
from dwjax.response.marginals import Marginals
from dwjax.response.transforms import Transform


class Filling(NamedTuple):
    """A prediction at a task's targets, on the Gaussian scale.

    Attributes:
        found: The mean, the variance and the draws.
        ensemble: The source of further draws.
        transforms: The map to that scale, for each variable.
        choices: What was chosen, for each variable that has any targets.
        folds: Those behind the first variable's scores, if it has any.
        forecasts: Those of the values that they hide.
    """

    found: Kriged
    ensemble: Ensemble
    transforms: list[Transform]
    choices: dict[int, Choice]
    folds: list[Fold]
    forecasts: Marginals | None = None
