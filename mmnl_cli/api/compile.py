"""`compile`"""

import os
import tempfile
from pathlib import Path
from typing import Any

from mmnl_cli.api.rehearsal import rehearse
from mmnl_cli.compiled import jit
from mmnl_cli.compiled.cache import processor_name
from mmnl_cli.errors import DataError
from mmnl_cli.messages import quietly


def compile() -> dict[str, Any]:
    """Compile all that any command can need and keep it for later runs, as `mmnl compile` does.

    Returns the number of `kernels`, the `processor` that they are for, and the `folder` that they are under.
    """
    with tempfile.TemporaryDirectory() as folder, quietly():
        rehearse(Path(folder))
    files = [file for cache in jit.CACHES for file in cache.files.values()]
    saved = [file for file in files if file]
    if not saved or len(saved) < len(files):
        raise DataError(
            "The compiled code could not be saved. Set NUMBA_CACHE_DIR to a folder that can be written to, "
            "and has room for a few megabytes."
        )
    return {"kernels": len(saved), "processor": processor_name(), "folder": os.path.commonpath(saved)}
