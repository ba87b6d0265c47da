"""What a Markov chain is given: which sampler to run, for how long, and on which density."""

import abc
import numbers
from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array

from dwjax._runtime.checks import require_count
from dwjax._runtime.types import PyTree

# Warm-up tunes the step size to these rates. That of NUTS is above Stan's 0.8, which costs more
# steps and gives fewer divergences on the curved ridge of a range and an amplitude.
_USUAL_ACCEPTANCE = {"nuts": 0.9, "metropolis": 0.3}


@jax.tree_util.register_static
class ChainOptions(NamedTuple):
    """The options of `sample` that are fixed when the sampler is compiled."""

    sampler: str
    num_chains: int
    num_samples: int
    num_warmup: int
    target_accept: float


def chain_options(
    sampler: str,
    num_chains: int,
    num_samples: int,
    num_warmup: int,
    target_accept: float | None = None,
) -> ChainOptions:
    """The options, checked. Without a `target_accept`, the sampler takes its usual one."""
    if sampler not in _USUAL_ACCEPTANCE:
        raise ValueError(
            f'Unknown sampler {sampler!r}. Use "nuts", or "metropolis" for the random walk.'
        )
    if target_accept is None:
        target_accept = _USUAL_ACCEPTANCE[sampler]
    if not (isinstance(target_accept, numbers.Real) and 0 < float(target_accept) < 1):
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    return ChainOptions(
        sampler,
        require_count("num_chains", num_chains),
        require_count("num_samples", num_samples, minimum=4),
        require_count("num_warmup", num_warmup, minimum=20),
        float(target_accept),
    )


class Density(eqx.Module):
    """An unnormalised density of a flat, unconstrained position."""

    @abc.abstractmethod
    def __call__(self, position: Array) -> Array:
        """The log density at this position."""

    @abc.abstractmethod
    def report(self, position: Array) -> PyTree:
        """The values to record for a draw at this position, such as the named parameters."""

    @property
    @abc.abstractmethod
    def working_bytes(self) -> int:
        """About the memory that one evaluation takes."""
