"""The fitted model: its rows, its file, and what follows from them."""

from mmnl_cli.arrays import Floats
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.model import METADATA_KEY, Model, Rows, positions

__all__ = ["METADATA_KEY", "Floats", "LoggedOffers", "Model", "Rows", "positions"]
