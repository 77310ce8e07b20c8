"""The picture of an evaluation. It needs Matplotlib."""

import os
import warnings
from pathlib import PurePath

from matplotlib.figure import Figure

from mmnl_cli.tables.output_files import atomic_output


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the picture in the format of the path's suffix, whole or not at all."""
    with atomic_output(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=PurePath(path).suffix[1:].lower(), dpi=120)
