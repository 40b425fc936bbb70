"""Ending on a signal only after every `finally` has run, so that no partial file is left."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Those that are sent to end a program, where the system has them. Python itself raises on SIGINT.
_NAMES = "TERM HUP QUIT INT BREAK ALRM VTALRM PROF USR1 USR2 XCPU"
ENDING = [getattr(signal, f"SIG{name}") for name in _NAMES.split() if hasattr(signal, f"SIG{name}")]


@contextmanager
def unwinding(end: Callable[[int], object] = signal.raise_signal) -> Iterator[None]:
    """A signal that would end the process first stops the block, as Ctrl-C does.

    ``end`` is then called with its number. A signal that the host handles or ignores is left alone.
    """
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        if not received:  # a second signal must not cut the clean-up short
            received.append(number)
            raise KeyboardInterrupt

    may_handle = threading.current_thread() is threading.main_thread()
    caught = [each for each in ENDING if may_handle and signal.getsignal(each) == signal.SIG_DFL]
    try:
        for number in caught:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
        if received:
            end(received[0])
