"""Ctrl-C ends a command within moments, whatever a library is doing."""

from __future__ import annotations

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130

_REPEAT_S = 1.5
_LAST_RESORT_S = 2.0


@contextmanager
def lasting_interrupt() -> Iterator[None]:
    """Repeat Ctrl-C until it arrives. A library that is being imported can swallow or disguise it."""
    if not _hears_ctrl_c():
        yield
        return
    repeats: list[threading.Timer] = []

    def interrupt(*_: object) -> None:
        repeats.append(threading.Timer(_REPEAT_S, signal.raise_signal, [signal.SIGINT]))
        repeats[-1].start()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        if repeats:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for repeat in repeats:
            repeat.cancel()


def exit_soon_after_ctrl_c() -> None:
    """For the rest of the process. Python's handler waits for a long call into C, such as a large inverse;
    the signal's wake-up socket does not. Files are replaced whole, so ending there loses nothing stored."""
    if not _hears_ctrl_c():
        return
    (heard, told), stderr = socket.socketpair(), None
    with suppress(OSError):
        stderr = os.dup(2)  # a solver may have it held back by then
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with heard, told:
            while signal.SIGINT not in heard.recv(64):
                pass
            threading.Event().wait(_LAST_RESORT_S)
            if stderr is not None:
                with suppress(OSError):
                    os.write(
                        stderr, b"\x1b[?25h\n" * os.isatty(stderr) + b"interrupted\n"
                    )  # shows the cursor
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, name="relaxopf-ctrl-c", daemon=True).start()


def _hears_ctrl_c() -> bool:
    in_main = threading.current_thread() is threading.main_thread()
    return in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
