"""Make Ctrl-C end in `KeyboardInterrupt`, even inside CasADi.

CasADi polls for signals while it solves, and swallows what the handler raises: IPOPT then returns as from any other
failure, and the caller would go on to its fallback. Its other calls may swallow it too, and return `None`.
"""

import _signal  # type: ignore[import-not-found]
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interruptible(at_once: bool = True) -> Iterator[list[BaseException]]:
    """Raise at the end of the block whatever Ctrl-C raised within it, even if that was caught meanwhile.

    Put it directly round each call of a CasADi solver, so that nothing runs on after the interrupt. It also serves
    as a decorator, and it nests. A handler that the user has installed stays in charge. Unless `at_once`, nothing
    is raised before the end, as is needed while C calls back into Python. The block gets the list of
    what is to be raised, and may add to it.
    """
    # These are what `signal` wraps. Its own take ten times as long, which would show in a controller's step.
    previous = _signal.getsignal(signal.SIGINT)
    # Python runs signal handlers in the main thread alone.
    handles = callable(previous) and threading.current_thread() is threading.main_thread()
    raised: list[BaseException] = []

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as error:
            raised.append(error)
            if at_once:
                raise

    try:
        if handles:
            _signal.signal(signal.SIGINT, remember)
        yield raised
    finally:
        if handles:
            _signal.signal(signal.SIGINT, previous)
        if raised:
            raise raised[0] from None
