"""Markov chains on any log density, with BlackJAX's kernels and Stan's warm-up schedule."""

from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.devices import hardware, job_devices, on_the_cpu
from dwjax._runtime.hardware import SMALL_CHAIN_BYTES
from dwjax._runtime.progress import showing_progress, waiting_for
from dwjax._runtime.threads import in_background
from dwjax._runtime.types import PyTree
from dwjax.inference.chain_setup import ChainOptions, Density


def run_chains(
    density: Density, starts: np.ndarray, key: Array, options: ChainOptions
) -> tuple[PyTree, dict[str, np.ndarray]]:
    """Run a chain from each row of `starts`. Return the draws, and the sampler's statistics.

    The draws are as `density.report` gives them, and the statistics have ArviZ's names.
    """
    from dwjax.inference.samplers import run_chain

    def run(chains: np.ndarray, label: str | None = None) -> PyTree:
        return map_items(
            run_chain,
            (chains, starts[chains]),
            density,
            key,
            options,
            item_bytes=density.working_bytes,
            usual_count=options.num_chains * options.num_samples,
            max_batch=len(chains) if hardware().chains_together else 1,
            most_items=len(chains),
            steps=1,
            label=label,
        )

    every, is_small = np.arange(len(starts)), density.working_bytes < SMALL_CHAIN_BYTES
    with on_the_cpu() if is_small else nullcontext():
        if not is_small or len(job_devices()) > 1:
            return run(every, "chains")
        with showing_progress(False):
            running = [in_background(partial(run, chain)) for chain in every[:, None]]
    finished = [waiting_for(chain, "chains") for chain in running]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *finished)
