import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dwjax.runtime.keys import random_words


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("shape", [(5, 7), (2, 183, 181)])
def test_the_words_are_those_of_jax(generator, shape):
    key = jax.random.fold_in(jax.random.key(2**40 + 5, impl=generator), 3)
    high, low = jax.jit(random_words, static_argnums=1)(key, shape)
    joined = np.asarray(high, np.uint64) << np.uint64(32) | np.asarray(low)
    np.testing.assert_array_equal(joined, jax.random.bits(key, shape, jnp.uint64))
