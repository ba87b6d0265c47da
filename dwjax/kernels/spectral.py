"""Kernels that are given by their spectral density."""

import abc

from jax import Array

from dwjax.kernels.base import Kernel


class WithDensity(Kernel):
    """A kernel whose spectral density has a formula."""

    @abc.abstractmethod
    def spectral_density(self, omega: Array) -> Array:
        """f(ω) at angular frequencies of shape `(..., d)`, where c(u) = ∫ f(ω) exp(iω·u) dω."""


class SpectralKernel(WithDensity):
    """A kernel given by its spectrum. Subclass it, as for `Kernel`, and define `spectral_density`.

    Its covariance is found on a grid's lags by an FFT with a period of four grids, so it must have
    died away within three. `fit`, `simulate` and `log_prob` warn if it has not, and under `jit`
    `log_prob` is NaN.
    """

    def covariance(self, lags: Array) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} is given by its spectral density, so its covariance is known "
            "only on a grid's lags. It cannot be called at other lags or go inside another kernel: "
            "write any anisotropy into the density."
        )

    def is_even(self) -> bool:
        return False
