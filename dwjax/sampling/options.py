"""Which sampler to run, and for how long."""

from typing import NamedTuple

import jax

from dwjax.runtime.checks import require_count

TARGET_ACCEPTANCE = {"nuts": 0.9, "metropolis": 0.3}


@jax.tree_util.register_static
class ChainOptions(NamedTuple):
    """The options of `sample` that are fixed when the sampler is compiled."""

    sampler: str
    num_chains: int
    num_samples: int
    num_warmup: int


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
