"""What a Markov chain runs on."""

import abc

import equinox as eqx
from jax import Array

from dwjax.runtime.types import PyTree


class Density(eqx.Module):
    """An unnormalised density of a flat, unconstrained position."""

    @abc.abstractmethod
    def __call__(self, position: Array) -> Array:
        """Its log."""

    @abc.abstractmethod
    def report(self, position: Array) -> PyTree:
        """What to keep of a draw."""

    @property
    @abc.abstractmethod
    def working_bytes(self) -> int:
        """About the memory that one evaluation takes."""
