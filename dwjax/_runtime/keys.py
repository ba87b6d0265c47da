"""Random keys, and the noise that simulations start from."""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.devices import unpinned

KeyLike = int | Array


def as_key(key: KeyLike) -> Array:
    """A typed JAX key from an integer, a typed key or a raw `PRNGKey`."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array):
        key = jnp.asarray(unpinned(key)) if is_concrete(key) else key
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
    raise TypeError(f"key must be an integer or one JAX random key, not {key!r}.")


def host_generator(key: Array) -> np.random.Generator:
    """NumPy's generator from a key, for shuffles that are not worth a compilation."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def complex_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Noise whose real and imaginary parts are independent standard normals.

    One 64-bit word gives both parts, with 24 bits for each, which is several times cheaper than two
    float64 normals. Rounded white noise is still white, so fields keep their exact covariance.
    """
    words = jax.random.bits(key, shape, jnp.uint64)

    def normal(bits: Array) -> Array:
        centred = bits.astype(jnp.int32).astype(jnp.float32) - (2**23 - 0.5)
        return math.sqrt(2) * jax.lax.erf_inv(centred * 2.0**-23).astype(jnp.float64)

    return jax.lax.complex(normal(words >> 40), normal(words & (2**24 - 1)))


def complex_signs(key: Array, shape: tuple[int, ...]) -> Array:
    """Noise whose real and imaginary parts are independent random signs."""
    *leading, last = shape
    words = jax.random.bits(key, (*leading, -(-last // 16), 1), jnp.uint32)
    shifts = jnp.arange(0, 32, 2, dtype=jnp.uint32).reshape((1,) * len(shape) + (16,))
    pairs = (words >> shifts).reshape(*leading, -1)[..., :last]
    return jax.lax.complex(2.0 * (pairs & 1) - 1, (pairs & 2) - 1.0).astype(jnp.complex128)
