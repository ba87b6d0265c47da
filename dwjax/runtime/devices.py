"""Which devices a job runs on: those that the caller chose, by any of JAX's means."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

import jax

from dwjax.runtime.types import PyTree


def job_devices() -> tuple[jax.Device, ...]:
    """`jax.default_device`'s one, or else those of an enclosing `jax.set_mesh`, or else all."""
    if (chosen := jax.config.jax_default_device) is not None:  # type: ignore[attr-defined]
        return (jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen,)
    if under_mesh():
        with suppress(ValueError):  # while it traces, JAX withholds a mesh's devices
            return tuple(jax.sharding.get_mesh().devices.flat)
    return tuple(jax.devices())


def home_device() -> jax.Device:
    """Where this process runs the work that is not spread."""
    local = [device for device in job_devices() if device.process_index == jax.process_index()]
    return local[0] if local else jax.local_devices()[0]


def under_mesh() -> bool:
    """Whether the caller is inside `jax.set_mesh`."""
    return not jax.sharding.get_abstract_mesh().empty


def outside_mesh() -> AbstractContextManager[None]:
    """Set aside the caller's mesh, whose axes mean nothing to our programs, but not its devices."""
    return _on_one_device(home_device()) if under_mesh() else nullcontext()


@contextmanager
def _on_one_device(device: jax.Device) -> Iterator[None]:
    with jax.set_mesh(None), jax.default_device(device):
        yield


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """For long chains of tiny steps, each of which would cost an accelerator a kernel launch."""
    with ExitStack() as stack:
        if home_device().platform != "cpu" and "cpu" in (jax.config.jax_platforms or "cpu"):  # type: ignore[attr-defined]
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def unpinned(tree: PyTree) -> PyTree:
    """The same arrays, free to go to any device even if `device_put` tied them to one."""
    return jax.tree.map(
        lambda leaf: jax.device_get(leaf) if getattr(leaf, "committed", False) else leaf, tree
    )
