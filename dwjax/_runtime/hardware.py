"""All that differs between a CPU and an accelerator, as two sets of settings.

A CPU is fastest while its arrays stay in the cache, and it pays in full for every item of padding.
An accelerator pays a few microseconds to launch each step, however small, and more to hand a result
to the host. So it wants few steps on large arrays. The accelerator's values come from that
reasoning, and have yet to be tuned on a card: `python -m benchmarks.accelerator` measures them.
"""

from typing import NamedTuple

# A Markov chain whose density works on less memory than this runs on the CPU, in a thread of its
# own. Such a chain cannot keep two cores busy, and on an accelerator NUTS would spend its time
# waiting for the host, which must learn at each step whether the trajectory has turned.
SMALL_CHAIN_BYTES = 2**21


class Hardware(NamedTuple):
    """How to cut up work for one kind of device. No result depends on it, beyond rounding.

    Attributes:
        batch_bytes: The most working memory for one vmapped batch of Monte Carlo items.
        batch_items: How many items a batch holds if they fit, or `None` to take each job's own
            limit. A short batch is padded, so that one program serves any number of items.
        batches_in_a_loop: Whether one compiled call works through several batches. That saves a
            call for each, which matters only if batches are small.
        vecchia_chunk_pairs: For how many pairs of neighbours a kernel is evaluated at once.
        vecchia_batch_entries: How many entries of Vecchia's small matrices are factorised at once.
        chains_together: Whether larger Markov chains advance as one vmapped batch. Every step of
            NUTS then takes as long as the longest trajectory, but the chains share each launch.
        reproducible_options: XLA's options for giving the same bits in every run.
    """

    batch_bytes: int
    batch_items: int | None
    batches_in_a_loop: bool
    vecchia_chunk_pairs: int
    vecchia_batch_entries: int
    chains_together: bool
    reproducible_options: tuple[tuple[str, bool], ...]


CPU = Hardware(
    batch_bytes=8 * 2**20,
    batch_items=None,
    batches_in_a_loop=True,
    vecchia_chunk_pairs=2**19,
    vecchia_batch_entries=2**16,
    chains_together=False,
    reproducible_options=(),
)
ACCELERATOR = Hardware(
    batch_bytes=2**30,
    batch_items=128,
    batches_in_a_loop=False,
    vecchia_chunk_pairs=2**24,
    vecchia_batch_entries=2**26,
    chains_together=True,
    # A GPU's scatter-adds are atomic, so that their order, and with it their rounding, varies.
    reproducible_options=(("xla_gpu_deterministic_ops", True),),
)
