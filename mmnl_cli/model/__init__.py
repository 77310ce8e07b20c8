"""The fitted model: its rows, its file, and the probabilities that follow from them."""

from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Rows

__all__ = ["Model", "Rows"]
