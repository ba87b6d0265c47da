"""The JAX settings that the library leaves to its caller."""

import tempfile
from pathlib import Path

import jax


def configure_jax() -> None:
    """Turn on float64, and keep compiled code between runs wherever that is possible."""
    jax.config.update("jax_enable_x64", True)
    folder = _cache_folder()
    jax.config.update("jax_compilation_cache_dir", folder)
    # A run compiles many small functions, and together they take longer than the large ones.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", 0)


def _cache_folder() -> str | None:
    import pooch

    folder = jax.config.values["jax_compilation_cache_dir"]  # from JAX_COMPILATION_CACHE_DIR
    if folder is None:
        folder = str(pooch.os_cache("dwjax") / "jax")
    if not folder or "://" in folder:  # turned off, or in cloud storage, which JAX opens itself
        return folder or None
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
