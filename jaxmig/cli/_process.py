"""What a command does with a process that is its own: a quick start and end, and Ctrl-C."""

import contextlib
import gc
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

INTERRUPTED = 128 + signal.SIGINT
_GRACE = 3  # seconds for Python to act on Ctrl-C by itself, and to clear up
_SHORT = 6  # seconds for which garbage may pile up
_SHOW_CURSOR = b"\x1b[?25h\n"


def end_now(status: int) -> NoReturn:
    """End the process without waiting for a computation, or for other processes."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(status)


def _watch(signals: socket.socket) -> None:
    # Python acts on a signal only between its own steps, and one step of XLA's may take hours.
    while number := signals.recv(1):
        if number[0] == signal.SIGINT:
            time.sleep(_GRACE)
            if os.isatty(2):
                os.write(2, _SHOW_CURSOR)  # a progress bar hides it
            if discard := getattr(sys.modules.get("jaxmig.io"), "discard_unfinished", None):
                discard()
            os._exit(INTERRUPTED)


def _interrupt_once(*_: object) -> None:
    # A second Ctrl-C would break into the clearing up after the first.
    signal.signal(signal.SIGINT, lambda *_: None)
    raise KeyboardInterrupt


def _print_any_label() -> None:
    """Pipes and files get UTF-8, not the code page that Windows gives them, which lacks letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _drop_unwritten() -> None:
    """After a failed write to standard output, keep Python from trying again as it exits."""
    try:
        sys.stdout.flush()
    except (OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Surrounds a command after which the process ends."""
    # Importing makes half a million objects that all stay, and searching them for garbage, then
    # and at the exit, takes a good part of a short command's time.
    gc.disable()
    resume = threading.Timer(_SHORT, gc.enable)
    resume.daemon = True
    resume.start()
    if sys.stdout is None:  # closed by the caller
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    _print_any_label()
    signals, wake = socket.socketpair()
    wake.setblocking(False)
    if threading.current_thread() is threading.main_thread():
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _interrupt_once)
        signal.set_wakeup_fd(wake.detach(), warn_on_full_buffer=False)
        threading.Thread(target=_watch, args=(signals,), daemon=True).start()
    try:
        yield
    finally:
        _drop_unwritten()
        gc.freeze()
