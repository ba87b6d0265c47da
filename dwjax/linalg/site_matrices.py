"""A kernel's covariance matrices for many sets of scattered sites.

The lower triangles are cut into square tiles. One compiled program, of one shape, then serves sets
of any size, and it takes only the sites along each tile's two sides rather than every lag.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray

_SIDE, _TILES_PER_CALL = 32, 128
_CALLS_AHEAD = 4  # JAX works on these in its own threads, while the caller factorises a matrix


def lower_matrices(
    kernel: Kernel, sites: Sites, sds: np.ndarray, sets: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """The covariance matrix of each set of values, as `Covariance.signal_matrices` gives them."""
    sets, ahead = itertools.tee(sets)
    calls, ready = _computed_tiles(kernel, sites, sds, ahead), np.empty(0)
    for values in sets:
        across = _tiles_across(values)
        transpose, places = np.zeros((across, _SIDE, across, _SIDE)), _upper_tiles(across)
        while places.size:
            ready = ready if len(ready) else next(calls)
            count = min(len(ready), places.shape[1])
            transpose[places[0, :count], :, places[1, :count]] = ready[:count]
            ready, places = ready[count:], places[:, count:]
        yield transpose.reshape(across * _SIDE, across * _SIDE).T[: len(values), : len(values)]


def _computed_tiles(
    kernel: Kernel, sites: Sites, sds: np.ndarray, sets: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """The tiles of all the sets in order, a call's worth at a time."""
    started, positions = deque[Array](), np.asarray(sites.positions)
    for sides in _sides_by_call(sets):
        variables, places = np.divmod(sides, len(positions))
        own = Sites(positions.take(places, axis=0), sites.geographic)
        started.append(_tiles(kernel, own, variables, sds))
        if len(started) > _CALLS_AHEAD:
            yield np.asarray(started.popleft())
    yield from map(np.asarray, started)


def _sides_by_call(sets: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The values along each tile's sides, with the axes (side, tile, place along the side)."""
    sides = np.empty((2, 0, _SIDE), int)
    for values in sets:
        across = _tiles_across(values)
        padded = values.take(np.arange(across * _SIDE), mode="clip").reshape(across, _SIDE)
        sides = np.hstack([sides, padded[_upper_tiles(across)]])
        while sides.shape[1] >= _TILES_PER_CALL:
            yield sides[:, :_TILES_PER_CALL]
            sides = sides[:, _TILES_PER_CALL:]
    if sides.size:
        yield sides.take(np.arange(_TILES_PER_CALL), axis=1, mode="clip")


@stage(calls=2048)
def _tiles(kernel: Kernel, sites: Sites, variables: AnyArray, sds: AnyArray) -> Array:
    """Tiles of the transposed matrices. The first side has the columns of the matrix itself."""
    columns, rows = jnp.asarray(sites.positions)
    found = kernel.covariance(sites.lags(rows[:, None] - columns[:, :, None]))
    if len(sds) == 1:
        return found.reshape(-1, _SIDE, _SIDE) / sds[0] ** 2
    pairs = variables[1, :, None] * len(sds) + variables[0, :, :, None]
    found = (found / (sds[:, None] * sds)).reshape(*pairs.shape, -1)
    return jnp.take_along_axis(found, pairs[..., None], axis=-1)[..., 0]


def _tiles_across(values: np.ndarray) -> int:
    return -(-len(values) // _SIDE)


@lru_cache(64)
def _upper_tiles(across: int) -> np.ndarray:
    """The rows and the columns of the tiles on and above the diagonal."""
    return np.array(np.triu_indices(across))
