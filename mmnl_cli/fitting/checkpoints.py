"""Saving an unfinished model now and then, for `--init` to resume from."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from mmnl_cli.errors import DataError
from mmnl_cli.model import Model


@dataclass
class Checkpoints:
    """Where to save the unfinished model, and how often."""

    path: str
    seconds: float
    _last: float = field(default_factory=time.monotonic)

    def offer(self, model: Callable[[], Model]) -> None:
        """Save the model if it is time to."""
        if time.monotonic() - self._last >= self.seconds:
            model().save(self.path)
            self._last = time.monotonic()

    def discard(self, keep: str | None) -> None:
        """Remove the checkpoint, of this run or of the one that it resumed, and never any other file."""
        with suppress(DataError, OSError):
            if self.path not in (keep, "-") and Model.load(self.path).info.get("checkpoint"):
                Path(self.path).unlink()
