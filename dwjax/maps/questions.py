"""Maps that a user asks for besides the mean and the sd: quantiles, and chances of exceedance."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from dwjax.data.matching import as_floats
from dwjax.response.scores import require_probability

Numbers: TypeAlias = float | Sequence[float]


class _Distribution(Protocol):
    def quantile(self, q: float, /) -> np.ndarray: ...
    def exceedance(self, threshold: float, /) -> np.ndarray: ...


class Questions(NamedTuple):
    """The probabilities of the quantiles, and the thresholds whose exceedance is wanted."""

    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()

    @classmethod
    def of(cls, quantiles: Numbers, thresholds: Numbers) -> "Questions":
        """From one number or several of each, which are checked."""
        given = {"`quantiles`": quantiles, "`thresholds`": thresholds}
        questions = cls(
            *(tuple(dict.fromkeys(as_floats(x, n).ravel().tolist())) for n, x in given.items())
        )
        for probability in questions.quantiles:
            require_probability("A quantile's level", probability)
        if not all(map(math.isfinite, questions.thresholds)):
            raise ValueError(f"A threshold is a number in the data's units, not {thresholds!r}.")
        return questions

    @property
    def names(self) -> list[str]:
        """The maps' names in a file, such as "quantile_0.95" and "exceedance_50"."""
        kinds = {"quantile": self.quantiles, "exceedance": self.thresholds}
        return [f"{kind}_{x}".removesuffix(".0") for kind, each in kinds.items() for x in each]

    def answers(self, distribution: _Distribution) -> list[np.ndarray]:
        """The maps, in the order of `names`."""
        return [
            *map(distribution.quantile, self.quantiles),
            *map(distribution.exceedance, self.thresholds),
        ]


def has_units(statistic: str) -> bool:
    """Whether the map of this name is in the data's units."""
    return not statistic.startswith(("exceedance", "observed"))
