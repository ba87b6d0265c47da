"""The built-in likelihoods, by the names that options and saved files give them.

`infer`, `calibrate`, the command line and storage all look here, so a new likelihood needs one row.
"""

from collections.abc import Callable
from typing import NamedTuple

from dwjax.data.kinds import Data
from dwjax.data.trend import TrendLike
from dwjax.response.propagation.likelihood import Propagated
from dwjax.spatial.dense import Gaussian
from dwjax.spatial.likelihood import Likelihood
from dwjax.spatial.vecchia.likelihood import ReplicatedVecchia, Vecchia
from dwjax.whittle.likelihood import DebiasedWhittle, ReplicatedWhittle, Whittle


class Row(NamedTuple):
    """One likelihood.

    Attributes:
        kind: The class, called as `kind(data, trend=trend, **options)`.
        saved_as: Its name in a file, which must never change. Loading imports nothing by name.
        choice: The value of `infer`'s `likelihood` that selects it, if `infer` offers it.
        options: The options of `infer` that are passed on to the class.
    """

    kind: type[Likelihood]
    saved_as: str
    choice: str | None = None
    options: tuple[str, ...] = ()

    def make(self, data: Data, trend: TrendLike, **options: object) -> Likelihood:
        """The likelihood of these data, with those of the options that it takes."""
        kind: Callable[..., Likelihood] = self.kind
        return kind(data, trend=trend, **{name: options[name] for name in self.options})


LIKELIHOODS = (
    Row(DebiasedWhittle, "DebiasedWhittle", "whittle", ("taper", "frequencies", "prewhiten")),
    Row(Vecchia, "Vecchia", "vecchia"),
    Row(Propagated, "Propagated"),
    Row(Whittle, "Whittle"),
    Row(Gaussian, "Gaussian"),
    Row(ReplicatedWhittle, "ReplicatedWhittle"),
    Row(ReplicatedVecchia, "ReplicatedVecchia"),
)
BY_CHOICE = {row.choice: row for row in LIKELIHOODS if row.choice}
CHOICES = ("auto", *BY_CHOICE)
