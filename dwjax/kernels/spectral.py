"""Kernels that are given by their spectral density."""

import abc
import math

from jax import Array

from dwjax.kernels import lattice
from dwjax.kernels.aliasing import aliased
from dwjax.kernels.base import Kernel

_OVERSAMPLING = 4


class SpectralKernel(Kernel):
    """A kernel given by its spectrum. Subclass it, as for `Kernel`, and define `spectral_density`.

    Its covariance is found on a grid's lags by an FFT with a period of four grids, so it must have
    died away within three. `fit` and `simulate` warn if it has not.
    """

    @abc.abstractmethod
    def spectral_density(self, omega: Array) -> Array:
        """f(ω) at angular frequencies of shape `(..., d)`, where c(u) = ∫ f(ω) exp(iω·u) dω."""

    def covariance(self, lags: Array) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} is given by its spectral density, so its covariance is known "
            "only on a grid's lags. It cannot be called at other lags or go inside Anisotropic: "
            "write any anisotropy into the density."
        )

    def is_even(self) -> bool:
        return False

    def aliased_density(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Array:
        return aliased(self.spectral_density, shape, spacing)

    def lag_table(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Array:
        period = tuple(_OVERSAMPLING * size for size in shape)
        volume = math.prod(2 * math.pi / step for step in spacing)
        periodic = volume * lattice.irfftn(self.aliased_density(period, spacing), period)
        return lattice.at_lags(periodic, shape)
