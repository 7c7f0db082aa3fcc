"""Tasks in local worker processes."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from relaxopf.model.deadline import TIME_LIMIT, Deadline
from relaxopf.model.errors import InputError
from relaxopf.workers.process import own_process
from relaxopf.workers.tasks import Result, Task, TaskFailed

ATTEMPTS = 3
"""A task is given up once it has killed this many workers."""

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def check_workers(workers: int) -> None:
    if workers < 1:
        raise InputError(f"{workers} is out of range", place="workers", mend="Give 1 or more")


class Worker:
    """A process that runs one task at a time, so that a crash is that task's alone.

    It does not see Ctrl-C: its parent stops it. It ends when its parent does.
    """

    def __init__(self) -> None:
        from loky.backend import get_context

        context = get_context("loky")  # never imports the user's __main__ again
        self.pipe, far_end = context.Pipe()
        far_lifeline, self._lifeline = context.Pipe(duplex=False)
        self._process = context.Process(
            target=_serve, args=(far_end, far_lifeline), env=ONE_THREAD, daemon=True
        )
        with _interrupts_held():
            self._process.start()
        far_end.close()
        far_lifeline.close()

    @property
    def alive(self) -> bool:
        return not self.pipe.closed and self._process.is_alive()

    def submit(self, function: Callable[[Task], Any], task: Task) -> None:
        from loky.backend.reduction import dumps

        message = dumps((function, task))
        with suppress(ConnectionError):  # the worker is dead, which ``result`` reports
            self.pipe.send_bytes(message)

    def result(self) -> Any:
        """Wait for the task: return its result, raise its exception, or return ``TaskFailed``."""
        try:
            message = self.pipe.recv_bytes()
        except (EOFError, OSError):
            self._process.join(1)
            code = self._process.exitcode or 0
            self.stop()
            cause = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
            return TaskFailed(f"the worker process died ({cause})")
        raised, value = pickle.loads(message)
        if raised:
            raise value
        return value

    def stop(self) -> None:
        if self._process.is_alive():
            self._process.terminate()
        self._process.join()
        self.pipe.close()
        self._lifeline.close()


_idle: list[Worker] = []  # kept between calls, with their imports and compiled models
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _free_worker() -> Worker:
    with suppress(IndexError):
        while not (worker := _idle.pop()).alive:
            worker.stop()
        return worker
    return Worker()


def run_on_processes(
    function: Callable[[Task], Result], tasks: Iterable[Task], workers: int
) -> Generator[tuple[int, Result | TaskFailed], None, None]:
    """``run_tasks`` for this many processes."""
    from multiprocessing.connection import wait

    waiting = enumerate(tasks)
    busy: dict[Worker, tuple[int, Task, int]] = {}

    def start(position: int, task: Task, attempt: int) -> None:
        worker = _free_worker()
        busy[worker] = position, task, attempt
        worker.submit(function, task)

    def fill() -> None:
        while len(busy) < workers and (drawn := next(waiting, None)):
            start(*drawn, 1)

    try:
        fill()
        while busy:
            ready = wait([worker.pipe for worker in busy])
            worker = next(worker for worker in busy if worker.pipe in ready)
            result = worker.result()
            position, task, attempt = busy.pop(worker)
            if worker.alive:
                _idle.append(worker)
            elif isinstance(result, TaskFailed) and attempt < ATTEMPTS:
                start(position, task, attempt + 1)
                continue
            try:
                fill()  # first, so that the worker computes while the caller handles the result
            except Exception:
                yield position, result  # a task that cannot be drawn does not cost a finished one
                raise
            yield position, result
    finally:
        for worker in busy:
            worker.stop()


def run_until(function: Callable[[Task], Result], task: Task, deadline: Deadline) -> Result | TaskFailed:
    """One task in a worker that ends with it, or at the deadline. A daemon process runs it itself."""
    from multiprocessing import current_process

    if current_process().daemon:  # which may have no workers
        return function(task)
    worker = Worker()
    try:
        worker.submit(function, task)
        while not worker.pipe.poll(min(deadline.seconds_left, 60)):
            if deadline.passed:
                return TaskFailed(TIME_LIMIT)
        return worker.result()
    finally:
        worker.stop()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process started in here inherits a blocked SIGINT, which covers its start-up too."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    from loky.backend import resource_tracker as loky_tracker

    resource_tracker.ensure_running()  # starting either of these would lift the block
    loky_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(pipe: Any, lifeline: Any) -> None:
    """The life of a worker process."""
    from multiprocessing import current_process

    from loky.backend.reduction import dumps

    current_process().daemon = False  # it may have workers of its own, since they end with it
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # the parent's standard output may be JSON
    _end_with_parent(lifeline)
    with own_process(), suppress(EOFError, OSError):
        while True:
            message = pipe.recv_bytes()
            try:
                function, task = pickle.loads(message)
                reply = dumps((False, function(task)))
            except Exception as error:
                error.add_note(f"In a worker process:\n{traceback.format_exc()}")
                reply = dumps((True, error))
            pipe.send_bytes(reply)


def _end_with_parent(lifeline: Any) -> None:
    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()  # nothing is ever sent: it closes when the parent ends
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":
        # The thread cannot run while a solver holds the interpreter, so the closing pipe also sends SIGKILL.
        # PR_SET_PDEATHSIG will not do: it fires when the parent's *thread* ends.
        import fcntl

        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, fcntl.fcntl(lifeline, fcntl.F_GETFL) | os.O_ASYNC)
