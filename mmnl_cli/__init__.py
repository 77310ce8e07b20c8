"""Learn what each customer type prefers, and which assortment earns most from it.

The names in `__all__` are the Python API, which docs/python.md describes. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mmnl_cli.errors import DataError, MmnlError, UsageError

if TYPE_CHECKING:
    from mmnl_cli.api.compile import compile
    from mmnl_cli.api.delist import delist
    from mmnl_cli.api.evaluate import evaluate
    from mmnl_cli.api.experiment import experiment
    from mmnl_cli.api.fit import fit
    from mmnl_cli.api.inspect import inspect
    from mmnl_cli.api.predict import predict
    from mmnl_cli.api.prepare import prepare
    from mmnl_cli.api.recommend import recommend
    from mmnl_cli.api.reprice import reprice
    from mmnl_cli.api.review import review
    from mmnl_cli.api.simulate import simulate
    from mmnl_cli.api.split import split
    from mmnl_cli.api.whatif import whatif
    from mmnl_cli.model import Model

__all__ = [
    "DataError",
    "MmnlError",
    "Model",
    "UsageError",
    "compile",
    "delist",
    "evaluate",
    "experiment",
    "fit",
    "inspect",
    "predict",
    "prepare",
    "recommend",
    "reprice",
    "review",
    "simulate",
    "split",
    "whatif",
]
__version__ = "1.2.0"


def __getattr__(name: str) -> Any:
    """Load each part of the library on first use, so that `mmnl --help` need not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "model" if name == "Model" else f"api.{name}"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
