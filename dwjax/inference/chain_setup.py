"""What a Markov chain is given: which sampler to run, for how long, and on which density."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array

from dwjax._runtime.checks import require_count
from dwjax._runtime.types import PyTree

TARGET_ACCEPTANCE = {"nuts": 0.9, "metropolis": 0.3}


@jax.tree_util.register_static
class ChainOptions(NamedTuple):
    """The options of `sample` that are fixed when the sampler is compiled."""

    sampler: str
    num_chains: int
    num_samples: int
    num_warmup: int


def chain_options(sampler: str, num_chains: int, num_samples: int, num_warmup: int) -> ChainOptions:
    """The options, checked."""
    if sampler not in TARGET_ACCEPTANCE:
        raise ValueError(
            f'Unknown sampler {sampler!r}. Use "nuts", or "metropolis" for the random walk.'
        )
    return ChainOptions(
        sampler,
        require_count("num_chains", num_chains),
        require_count("num_samples", num_samples, minimum=4),
        require_count("num_warmup", num_warmup, minimum=20),
    )


# The target density of a Markov chain.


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
