"""The fitted model: its parameters, its file, and the utilities and probabilities that follow from them.

`contents` says what a model holds, and is the place to start. `model` adds the methods of the Python API.
"""

from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Rows

__all__ = ["Model", "Rows"]
