"""Fields whose covariance is exactly a Matérn's, but whose variance differs from place to place."""

import jax
import jax.numpy as jnp
import numpy as np

import dwjax as dw

SIZE, PERIOD = 128, 192
TRUTH = {"rho": 3.0, "sigma": 1.0, "nu": 1.0}


def uneven_field(key: jax.Array, kernel: dw.Kernel, strength: float = 0.6) -> jax.Array:
    """A moving average of noise scaled by exp(strength · w), for w noise smoothed over 4 cells."""
    cells = np.fft.fftfreq(PERIOD, 1 / PERIOD)
    lags = np.stack(np.meshgrid(cells, cells, indexing="ij"), -1)
    window = np.exp(-np.sum(lags**2, -1) / (2 * 4.0**2))
    noise, w = jax.random.normal(key, (2, PERIOD, PERIOD))
    w = jnp.fft.irfft2(jnp.fft.rfft2(w) * np.fft.rfft2(window / np.linalg.norm(window)))
    amplitudes = jnp.sqrt(jnp.maximum(jnp.fft.rfft2(kernel(lags)).real, 0))
    scaled = noise * jnp.exp(strength * w - strength**2)
    return jnp.fft.irfft2(amplitudes * jnp.fft.rfft2(scaled))[:SIZE, :SIZE]
