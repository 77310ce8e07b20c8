"""A script for `dask worker --preload`, which has the worker kill itself at a chosen stage of a fit.

KILL_AT names tasks of `stores/cluster.py`, such as "by_member call". The worker gets SIGKILL as soon as it
has started these in this order, with any others between them.
"""

import os
import signal

from dask.utils import key_split
from distributed import WorkerPlugin


class KillAt(WorkerPlugin):
    def __init__(self, tasks: list[str]) -> None:
        self.awaited = tasks

    def transition(self, key, start, finish, **_) -> None:
        if finish == "executing" and self.awaited[:1] == [key_split(key)]:
            del self.awaited[0]
            if not self.awaited:
                os.kill(os.getpid(), signal.SIGKILL)


async def dask_setup(worker) -> None:
    await worker.plugin_add(KillAt(os.environ["KILL_AT"].split()))
