"""Markov chains on any log density, with BlackJAX's kernels and Stan's warm-up schedule."""

import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.types import PyTree
from dwjax.inference.chain_setup import ChainOptions, Density


def run_chains(
    density: Density, starts: np.ndarray, key: Array, options: ChainOptions
) -> tuple[PyTree, dict[str, np.ndarray]]:
    """Run a chain from each row of `starts`. Return the draws, and the sampler's statistics.

    The draws are as `density.report` gives them, and the statistics have ArviZ's names.
    """
    from dwjax.inference.samplers import run_chain

    items = (np.arange(len(starts)), starts)
    # Each device runs one chain at a time. In a vectorised batch, every NUTS step would take as
    # long as that of the chain with the longest trajectory.
    return map_items(
        run_chain,
        items,
        density,
        key,
        options,
        item_bytes=density.working_bytes,
        usual_count=options.num_chains * options.num_samples,
        max_batch=1,
        steps=1,
        label="chains",
    )
