"""Saving an unfinished model now and then, for `--init` to resume from."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from mmnl_cli.errors import DataError
from mmnl_cli.model import Model
from mmnl_cli.tables.output_files import is_stream

logger = logging.getLogger(__name__)


@dataclass
class Checkpoints:
    """Where to save the unfinished model, and how often."""

    path: str
    seconds: float
    _last: float = field(default_factory=time.monotonic)
    _warned: bool = False

    def offer(self, model: Callable[[], Model]) -> None:
        """Save the model if it is time to. A failure costs one warning, and the next time is tried anyway."""
        if time.monotonic() - self._last < self.seconds:
            return
        try:
            model().save(self.path)
        except (DataError, OSError, MemoryError) as error:
            if not self._warned:
                cause = "Out of memory." if isinstance(error, MemoryError) else error
                logger.warning("The fit goes on, but a checkpoint was not saved. %s", cause)
            self._warned = True
        self._last = time.monotonic()

    def discard(self, keep: str | None) -> None:
        """Remove the checkpoint, of this run or of the one that it resumed, and never any other file."""
        if self.path == keep or is_stream(self.path):
            return
        with suppress(DataError, OSError):
            if Model.load(self.path).info.get("checkpoint"):
                Path(self.path).unlink()
