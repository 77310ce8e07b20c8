"""What a fit asks of the place where its log is kept."""

from typing import Protocol

from mmnl_cli.fitting.likelihood.counts import CountedLog
from mmnl_cli.fitting.likelihood.derived import Provider
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.logs.screening import LogEvidence, Omissions


class Store(Protocol):
    """A log is read into a store, once or after a review twice, and then packed for the kernel."""

    def read(self, omissions: Omissions) -> tuple[CountedLog, LogEvidence]:
        """Read the log without the `omissions`, in place of any earlier reading."""

    def likelihood(self, summary: LogSummary, folds: Folds, provider: Provider | None = None) -> Likelihood:
        """Pack what was read into shards. The result works until the store is closed.

        A `provider` gives the values of the summary's derived features.
        """
