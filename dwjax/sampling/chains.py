"""Markov chains on any log density, with BlackJAX's kernels and Stan's warm-up schedule."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from dwjax.runtime.batching import map_items
from dwjax.runtime.checks import require_count

TARGET_ACCEPTANCE = {"nuts": 0.9, "metropolis": 0.3}


@jax.tree_util.register_static
class ChainOptions(NamedTuple):
    """Which sampler to run, and for how long."""

    sampler: str
    num_chains: int
    num_samples: int
    num_warmup: int


class Chains(NamedTuple):
    """What a density's `report` gives, and which draws diverged, by chain and draw."""

    draws: Any
    diverging: np.ndarray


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


def run_chains(
    density: eqx.Module, starts: np.ndarray, key: Array, options: ChainOptions
) -> Chains:
    """Run one chain from each row of `starts`, spread over the devices.

    `density(position)` is the log density of a vector, and `density.report(position)` is what to
    keep of a draw.
    """
    from dwjax.sampling.samplers import run_chain

    items = (np.arange(len(starts)), starts)
    # One chain at a time on each device: in a batch, each would wait for the longest trajectory.
    results = map_items(
        run_chain, items, density, key, options, item_bytes=1, max_batch=1, steps=1, label="chains"
    )
    return Chains(*results)
