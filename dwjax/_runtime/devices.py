"""Which devices a job runs on: those that the caller chose, by any of JAX's means."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

import jax

from dwjax._runtime.hardware import ACCELERATOR, CPU, Hardware
from dwjax._runtime.types import PyTree

# `with posing_as(ACCELERATOR)` runs an accelerator's branches on a CPU. The choice is a thread's
# own, and JAX traces a function afresh for each choice.
posing_as = jax.make_user_context(None)


class Devices(tuple[jax.Device, ...]):
    """The devices of a job. Unpickled, they are those of the process that unpickles them."""

    def __reduce__(self) -> tuple:
        return job_devices, ()


def job_devices() -> Devices:
    """`jax.default_device`'s one, or else those of an enclosing `jax.set_mesh`, or else all."""
    if (chosen := jax.config.jax_default_device) is not None:  # type: ignore[attr-defined]
        return Devices(
            jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]
        )
    if under_mesh():
        with suppress(ValueError):  # while it traces, JAX withholds a mesh's devices
            return Devices(jax.sharding.get_mesh().devices.flat)
    return Devices(jax.devices())


def home_device() -> jax.Device:
    """The device on which this process runs any work that is not spread over several."""
    local = [device for device in job_devices() if device.process_index == jax.process_index()]
    return local[0] if local else jax.local_devices()[0]


def hardware() -> Hardware:
    """The settings for the job's kind of device."""
    return posing_as.value or (CPU if home_device().platform == "cpu" else ACCELERATOR)


def under_mesh() -> bool:
    """Whether the caller is inside `jax.set_mesh`."""
    return not jax.sharding.get_abstract_mesh().empty


def outside_mesh() -> AbstractContextManager[None]:
    """Leave the caller's mesh, whose axes our programs do not know, and run on its first device."""
    return _on_one_device(home_device()) if under_mesh() else nullcontext()


@contextmanager
def _on_one_device(device: jax.Device) -> Iterator[None]:
    with jax.set_mesh(None), jax.default_device(device):
        yield


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """Run the block on the CPU, as suits tiny steps, and steps that take turns with NumPy's."""
    with ExitStack() as stack:
        if home_device().platform != "cpu" and "cpu" in (jax.config.jax_platforms or "cpu"):  # type: ignore[attr-defined]
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        if posing_as.value and home_device().platform == "cpu":
            stack.enter_context(posing_as(None))
        yield


def unpinned(tree: PyTree) -> PyTree:
    """The same arrays, free to go to any device even if `device_put` tied them to one."""
    return jax.tree.map(
        lambda leaf: jax.device_get(leaf) if getattr(leaf, "committed", False) else leaf, tree
    )
