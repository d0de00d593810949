"""Ctrl-C and the signals that end a process, made to wait for a write to clear up."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]


class Stops:
    """Turns the first signal into an exception. Later ones would break into the clearing up."""

    def __init__(self) -> None:
        self.interrupt: Callable[[int, Any], object] = signal.default_int_handler
        self.ending: int | None = None
        self._waiting: list[int] = []
        self._postponing = self._raised = False

    def receive(self, number: int, _: object) -> None:
        self._waiting.append(number)
        if number != signal.SIGINT:
            self.ending = self.ending or number
        if not self._postponing:
            self.act()

    def act(self) -> None:
        """Raise the exception of a signal that has come, if any."""
        if self._raised or not self._waiting:
            return
        self._raised = True
        if self.ending:
            raise SystemExit(128 + self.ending)
        self._waiting.clear()
        self.interrupt(signal.SIGINT, None)
        self._raised = False  # the caller's own handler chose to go on

    @contextlib.contextmanager
    def postponed(self) -> Iterator[None]:
        """Signals wait for the end of this block, or for `act`."""
        self._postponing = True
        try:
            yield
        finally:
            self._postponing = False
        self.act()


@contextlib.contextmanager
def unwinding() -> Iterator[Stops]:
    """Make the signals that would end the process at once raise an exception, and end it after."""
    stops, earlier = Stops(), {}
    for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
        handler = signal.getsignal(number)
        if number == signal.SIGINT and callable(handler):
            stops.interrupt = handler
        elif handler is not signal.SIG_DFL:
            continue
        earlier[number] = handler
        signal.signal(number, stops.receive)
    try:
        yield stops
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if stops.ending:
            name = signal.Signals(stops.ending).name
            with contextlib.suppress(OSError):
                print(f"error: Stopped by {name} while writing.", file=sys.stderr, flush=True)
            signal.raise_signal(stops.ending)
