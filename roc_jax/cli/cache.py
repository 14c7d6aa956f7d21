"""Keeping compiled code between runs of the command line."""

import os
from pathlib import Path

import jax

# Whatever compiles faster than this is not worth a file.
_SHORTEST_KEPT_SECONDS = 0.2


def use_persistent_cache() -> None:
    """Point JAX's cache at the user's own folder for caches, unless it is set up or turned off."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "roc-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # What it holds is run as code.
    except (OSError, RuntimeError):  # Without a home to write to, each run just compiles anew.
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _SHORTEST_KEPT_SECONDS)
