"""Map a function over many items, in memory-bounded vmap batches spread over all devices."""

import sys
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from dwjax._runtime import memory
from dwjax._runtime.compilation import stage
from dwjax._runtime.devices import hardware, home_device, job_devices, outside_mesh, under_mesh
from dwjax._runtime.progress import progress_bar
from dwjax._runtime.threads import WouldDeadlock
from dwjax._runtime.types import PyTree, Scalar

_BYTES_PER_ELEMENT = 32  # of working memory, for each element of the array that is worked on


def map_items(
    function: Callable[..., PyTree],
    items: PyTree,
    *shared: PyTree,
    item_bytes: float,
    max_batch: int = 32,
    steps: int = 16,
    label: str | None = None,
    usual_count: int = 100,
    most_items: int = sys.maxsize,
) -> PyTree:
    """`function(item, *shared)` for each item, stacked into NumPy arrays.

    The compiled program does not depend on the number of items, and the results depend on neither
    the batch size nor the devices. For random work, make each item an index, and have `function`
    fold it into a shared key.

    Args:
        function: Defined at module level, because its identity selects the compiled program.
        items: A pytree of arrays with a common leading axis.
        shared: Pytrees of arrays that every item sees.
        item_bytes: The working memory of one item, which sets the batch size.
        max_batch: The largest batch on a CPU, where a batch that is padded to this size costs as
            much as a full one. An accelerator takes more, unless this is 1.
        steps: Batches per compiled call on a CPU.
        label: The name on the progress bar, or `None` for no bar.
        usual_count: About how many items a job has, which decides how hard to optimise.
        most_items: A bound on the number of items in any job, so that no batch is larger.
    """
    items, work = jax.tree.map(np.asarray, items), usual_count * item_bytes / _BYTES_PER_ELEMENT
    if max_batch > 1:
        max_batch = min(hardware().batch_items or max_batch, most_items)
    steps = steps if hardware().batches_in_a_loop else 1
    try:
        return _map_in_batches(function, items, shared, item_bytes, max_batch, steps, label, work)
    except WouldDeadlock:
        # LAPACK spreads such work over the cores itself, so little is lost on one device.
        with jax.default_device(home_device()):
            return _map_in_batches(function, items, shared, item_bytes, 1, steps, label, work)


def _map_in_batches(
    function: Callable[..., PyTree],
    items: PyTree,
    shared: tuple[PyTree, ...],
    item_bytes: float,
    max_batch: int,
    steps: int,
    label: str | None,
    work: float,
) -> PyTree:
    count = len(jax.tree.leaves(items)[0])
    devices = job_devices()
    batch = int(np.clip(memory.batch_memory() // item_bytes, 1, -(-max_batch // len(devices))))
    layout = (steps, len(devices), batch)
    capacity = int(np.prod(layout))

    if count > capacity:  # otherwise every call would copy these arrays to the device again
        with outside_mesh():
            shared = jax.tree.map(_on_the_device, shared)

    results = None
    with progress_bar(label, count) as bar:
        for start in range(0, count, capacity):
            size = min(capacity, count - start)
            # A short last call is padded with repeats of its last item.
            indices = start + np.minimum(np.arange(capacity), size - 1).reshape(layout)
            chunk = jax.tree.map(lambda leaf, indices=indices: leaf[indices], items)
            used_steps = -(-size // (len(devices) * batch))
            outputs = jax.device_get(
                run_batches.run((function, devices, chunk, used_steps, shared), work)
            )
            if results is None:
                results = jax.tree.map(lambda x: np.empty((count, *x.shape[3:]), x.dtype), outputs)
            for whole, part in zip(*map(jax.tree.leaves, (results, outputs)), strict=True):
                whole[start : start + size] = part.reshape(capacity, *part.shape[3:])[:size]
            bar.update(size)
    return results


def _on_the_device(leaf: PyTree) -> PyTree:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


@stage(static=2)
def run_batches(
    function: Callable[..., PyTree],
    devices: tuple[jax.Device, ...],
    chunk: PyTree,
    used_steps: Scalar,
    shared: tuple[PyTree, ...],
) -> PyTree:
    """The compiled stage of `map_items`. Arrays in `chunk` lead with (step, device, batch)."""

    def on_device(
        chunk: PyTree, used_steps: Scalar, shared: tuple[PyTree, ...], device: Array | int
    ) -> PyTree:
        @jax.jit  # traced once, for both the shapes and the loop
        def run(step: Array) -> PyTree:
            items = jax.tree.map(lambda leaf: leaf[step, device], chunk)
            if len(jax.tree.leaves(items)[0]) > 1:
                return jax.vmap(lambda item: function(item, *shared))(items)
            # Without vmap, branches and loops skip the work they do not need.
            output = function(jax.tree.map(lambda leaf: leaf[0], items), *shared)
            return jax.tree.map(lambda leaf: leaf[None], output)

        def store(step: Array, outputs: PyTree) -> PyTree:
            return jax.tree.map(lambda whole, part: whole.at[step].set(part), outputs, run(step))

        if (steps := len(jax.tree.leaves(chunk)[0])) == 1:
            return jax.tree.map(lambda leaf: leaf[None], run(0))
        shapes = run.eval_shape(used_steps)
        empty = jax.tree.map(lambda x: jnp.zeros((steps, *x.shape), x.dtype), shapes)
        return jax.lax.fori_loop(0, used_steps, store, empty)

    if len(devices) == 1:
        return jax.tree.map(lambda leaf: leaf[:, None], on_device(chunk, used_steps, shared, 0))

    def gathered(*arguments: PyTree) -> PyTree:
        outputs = on_device(*arguments, jax.lax.axis_index("device"))  # type: ignore[call-arg]
        return jax.lax.all_gather(outputs, "device", axis=1)

    return _replicated(gathered, devices)(chunk, used_steps, shared)


def map_chunks(
    function: Callable[..., PyTree],
    devices: tuple[jax.Device, ...],
    chunks: PyTree,
    *shared: PyTree,
) -> PyTree:
    """`function(chunk, *shared)` along a first axis, inside a compiled or differentiated program.

    The devices take equal shares, if their number divides that of the chunks. To bound memory, a
    gradient computes each chunk again instead of storing its intermediate arrays.
    """

    # An array that the devices have made must be an argument of the next `shard_map`. If it were
    # closed over, it would still name the mesh as that was outside.
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def in_turn(chunks: PyTree, arrays: PyTree) -> PyTree:
        whole = eqx.combine(arrays, rest)
        return jax.lax.map(jax.checkpoint(lambda chunk: function(chunk, *whole)), chunks)

    # Under a mesh, the caller is already using the devices for something else.
    if len(devices) == 1 or under_mesh() or len(jax.tree.leaves(chunks)[0]) % len(devices):
        return in_turn(chunks, arrays)

    def gathered(chunks: PyTree, arrays: PyTree) -> PyTree:
        index = jax.lax.axis_index("device")
        share = jax.tree.map(lambda x: x.reshape(len(devices), -1, *x.shape[1:])[index], chunks)
        return jax.lax.all_gather(in_turn(share, arrays), "device", tiled=True)

    return _replicated(gathered, devices)(chunks, arrays)


def _replicated(
    function: Callable[..., PyTree], devices: tuple[jax.Device, ...]
) -> Callable[..., PyTree]:
    """The function on every device, each of which sees all of its arguments and of its result."""
    mesh, everywhere = Mesh(np.array(devices), ("device",)), PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
