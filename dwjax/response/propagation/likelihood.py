"""The likelihood of data with a family, as a `Fit` and a saved file hold it.

The package `propagation` evaluates it.
"""

import json
from typing import NoReturn

import numpy as np

from dwjax._runtime.types import PyTree, Vector
from dwjax.data.kinds import Data
from dwjax.data.trend import ResolvedTrend, TrendLike, describe_trend
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.response.censored import Censored
from dwjax.response.counts import Binomial, NegativeBinomial, Poisson
from dwjax.response.family import Family, refuse_family
from dwjax.spatial.cholesky import singular
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.likelihood import Likelihood, Terms

# By their names in a saved file, which must never change.
FAMILIES: dict[str, type[Family]] = {
    "Poisson": Poisson,
    "NegativeBinomial": NegativeBinomial,
    "Binomial": Binomial,
    "Censored": Censored,
}


class _NoTerms(Terms):
    """Each evaluation needs a fixed point of its own, which compiled code does not find."""

    def value(self, kernel: Kernel) -> NoReturn:
        refuse_family("This step")

    def expand(self, space: ParameterSpace, vector: Vector) -> NoReturn:
        refuse_family("This step")

    def working_bytes(self) -> NoReturn:
        refuse_family("This step")


class Propagated(Likelihood):
    """Data, after any transform, with their trend and their family."""

    _family: Family

    def __init__(self, data: Data, *, trend: TrendLike, family: Family) -> None:
        self.detrended, self._family = Detrended(data, trend), family
        self.terms, self.taper = _NoTerms(), "none"

    @property
    def family(self) -> Family:
        return self._family

    def undefined_at(self, kernel: Kernel) -> str:
        return singular(kernel)

    def describe(self) -> tuple[str, str]:
        model = f"{self.family!r} by expectation propagation, {describe_trend(self.trend)}"
        return self.field.describe(), model

    def options(self) -> dict[str, str | np.ndarray]:
        family, arguments = self.family, vars(self.family)
        if type(family) not in FAMILIES.values():
            raise TypeError(
                f"A posterior with your own {type(family).__name__} cannot be saved whole. Save "
                "its draws with `posterior.to_arviz().to_netcdf(path)`."
            )
        single = {name: value for name, value in arguments.items() if name not in family.varies}
        arrays = {name: arguments[name] for name in family.varies}
        return {"family": type(family).__name__, "arguments": json.dumps(single)} | arrays

    @classmethod
    def restore(cls, field: Data, trend: ResolvedTrend, options: dict[str, PyTree]) -> Likelihood:
        arrays = dict(options)
        kind, single = FAMILIES[arrays.pop("family")], json.loads(arrays.pop("arguments"))
        return cls(field, trend=trend, family=kind(**single, **arrays))
