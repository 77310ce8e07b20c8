"""Learn what each customer type prefers, and which assortment earns most from it.

The names in `__all__` are the Python API, which docs/python.md describes. Everything else may change.
"""

from typing import TYPE_CHECKING, Any

from mmnl_cli.errors import DataError, MmnlError, UsageError

if TYPE_CHECKING:
    from mmnl_cli.api import Model, evaluate, fit, predict, recommend

__all__ = ["DataError", "MmnlError", "Model", "UsageError", "evaluate", "fit", "predict", "recommend"]
__version__ = "1.1.0.dev0"


def __getattr__(name: str) -> Any:
    """Load the library on first use, so that `mmnl --help` need not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mmnl_cli import api

    return getattr(api, name)
