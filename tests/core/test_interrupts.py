import signal
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import pytest

from momentctl.core.interrupts import interruptible


@pytest.fixture(autouse=True)
def default_handler():
    """A test runner that was started in the background ignores the signal."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


class Interrupting(ca.Callback):
    """The cost x², which presses Ctrl-C."""

    def __init__(self):
        super().__init__()
        self.construct("cost", {"enable_fd": True})

    def eval(self, arguments):
        signal.raise_signal(signal.SIGINT)
        return [arguments[0] ** 2]


def test_an_interrupt_that_ipopt_swallows_is_raised():
    cost = Interrupting()
    x = ca.MX.sym("x")
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": cost(x)}, {"ipopt.print_level": 0, "print_time": False})
    with pytest.raises(KeyboardInterrupt), interruptible(), interruptible():
        solver(x0=1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_of_the_user_stays_in_charge():
    seen = []
    signal.signal(signal.SIGINT, lambda number, frame: seen.append(number))
    with interruptible():
        signal.raise_signal(signal.SIGINT)
    assert seen == [signal.SIGINT]


def test_it_is_harmless_in_another_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(interruptible()(lambda: 1)).result(timeout=30) == 1
