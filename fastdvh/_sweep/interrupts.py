"""Ctrl-C as a request, so that it never lands halfway through an update or a save."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def polite_interrupt(note: Callable[[], None]) -> Iterator[None]:
    """In this block the first Ctrl-C only calls `note`. A second raises KeyboardInterrupt."""

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        note()

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # The signal is someone else's to handle.
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
