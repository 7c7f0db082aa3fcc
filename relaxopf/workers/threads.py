"""Run a solver's C code in another thread, so that the caller's signal handlers run at once.

The hand-over uses only operations that a handler's exception cannot leave half done, which those of
``concurrent.futures`` do not promise.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from relaxopf.workers.process import SOLVER_THREAD
from relaxopf.workers.tasks import Result

_MOST_THREADS = 16  # they are kept: SCIP's derivatives have room for only so many in a process's life
_POLL_S = 0.05


class _Job:
    def __init__(self, call: Callable[[], Any]) -> None:
        self.call, self.outcome = call, list[tuple[Any, BaseException | None]]()
        self.claim = threading.Lock()  # taken by whoever is first: the thread to run it, or the caller not to
        self.running = threading.Lock()
        self.running.acquire()

    def run(self) -> None:
        if self.claim.acquire(blocking=False):
            try:
                self.outcome.append((self.call(), None))
            except BaseException as error:
                self.outcome.append((None, error))
            self.running.release()

    def ended_within(self, seconds: float) -> bool:
        return bool(self.outcome) or self.running.acquire(timeout=seconds)


class _Pool:
    def __init__(self) -> None:
        self.waiting, self.unfinished, self.threads = SimpleQueue[_Job](), set[_Job](), 0

    def submit(self, job: _Job) -> None:
        self.unfinished.add(job)
        if self.threads < min(len(self.unfinished), _MOST_THREADS):
            threading.Thread(target=self._serve, name=SOLVER_THREAD, daemon=True).start()
            self.threads += 1
        self.waiting.put(job)

    def _serve(self) -> None:
        while True:
            self.waiting.get().run()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


def interruptibly(call: Callable[[], Result], stop: Callable[[], object]) -> Result:
    """What ``call`` returns or raises. If a signal's handler raises meanwhile, ``stop`` is called until
    ``call`` has ended, and then that exception goes on as it was."""
    job = _Job(call)
    try:
        _pool.submit(job)
        while not job.ended_within(_POLL_S):
            pass
    except BaseException:
        if not job.claim.acquire(blocking=False):
            while not job.ended_within(_POLL_S / 5):
                stop()
        raise
    finally:
        _pool.unfinished.discard(job)
    result, error = job.outcome[0]
    if error is not None:
        raise error
    return result
