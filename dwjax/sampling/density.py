"""The target density of a Markov chain."""

import abc

import equinox as eqx
from jax import Array

from dwjax.runtime.types import PyTree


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
