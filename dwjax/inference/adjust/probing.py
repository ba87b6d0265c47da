"""J from trace probes, which are added in rounds until it is known well enough."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.tracing import array_module, plain, select, while_loop
from dwjax._runtime.types import AnyArray, Scalar
from dwjax.spatial.likelihood import Probes
from dwjax.spatial.matrices import MatrixEstimate, mean_matrix
from dwjax.whittle.probes import SpectralProbes, probe_pair

# The relative standard error of a variance estimated from 1000 simulated scores.
ERROR_OF_1000_SIMULATIONS = (2 / 999) ** 0.5
MOST_PAIRS = 1024  # bounds the time where J is very noisy; `adjust` then warns
_DEAR_BYTES = 2**27  # the working memory above which one pair of probes counts as expensive
_MARGIN = 5  # how many times smaller than the target an error from very few probes must be
_THRIFTY_BYTES = 2**31  # the working memory, over all pairs, after which twice the error will do


class _Rounds(NamedTuple):
    """The estimates so far, their mean, and how many pairs there will be after the next round."""

    samples: AnyArray | None
    estimate: MatrixEstimate
    wanted: Scalar


def probe_score_covariance(
    probes: Probes,
    key: Array,
    error: float = ERROR_OF_1000_SIMULATIONS,
    pairs: int | None = None,
    thrifty: bool = False,
) -> MatrixEstimate:
    """Start with this many pairs of probes, and add more until J's relative error is `error`.

    A range longer than the grid needs hundreds of pairs. If `thrifty`, up to twice the target error
    is accepted when more probes would be expensive.
    """
    xp, usual = array_module(probes, key), pairs or probes.first_pairs

    def next_round(rounds: _Rounds) -> _Rounds:
        done = rounds.wanted
        samples = _extended(rounds.samples, probes, key, rounds.estimate.draws // 2, done)
        estimate = mean_matrix(samples, 2 * done)
        needed = done * (estimate.error / error) ** 2
        affordable = xp.clip(_THRIFTY_BYTES / probes.working_bytes, needed / 4, needed)
        needed = select(thrifty, affordable, needed)
        more = 4 * xp.ceil(xp.minimum(1.1 * needed, xp.minimum(4 * done, MOST_PAIRS)) / 4)
        wanted = select(needed > done, more, done)
        # Very few probes give a noisy standard error, which must beat the target by a wide margin.
        wanted = select((done < usual) & (estimate.error > error / _MARGIN), usual, wanted)
        return _Rounds(samples, estimate, plain(xp.asarray(wanted, int)))

    # On a large grid, half of the usual probes are often enough.
    first = select(thrifty & (probes.working_bytes > _DEAR_BYTES), usual // 2, usual)
    samples, matrix = None, np.zeros(())
    if not is_concrete((probes, key)):  # a compiled loop needs room for all that it may draw
        assert isinstance(probes, SpectralProbes)
        matrix = np.zeros(2 * probes.diagonals.shape[:1])
        samples = xp.zeros((2 * MOST_PAIRS, *matrix.shape))
    start = _Rounds(samples, MatrixEstimate(matrix, 0.0, 0), first)
    return while_loop(lambda x: 2 * x.wanted > x.estimate.draws, next_round, start).estimate


def _extended(
    samples: AnyArray | None, probes: Probes, key: Array, start: Scalar, stop: Scalar
) -> AnyArray:
    """The samples, with two more for each pair of probes from `start` up to `stop`."""
    if is_concrete(samples):
        added = probes.estimates(key, range(int(start), int(stop)))
        return added if samples is None else np.concatenate([samples, added])

    def add(index: Array, samples: Array) -> Array:
        assert isinstance(probes, SpectralProbes)
        pair = probe_pair(index, probes, key)
        return jax.lax.dynamic_update_slice_in_dim(samples, pair, 2 * index, axis=0)

    return jax.lax.fori_loop(start, stop, add, samples)
