"""Hold BLAS to one thread for a moment. On small matrices its threads cost more than they gain."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


class OneThread:
    """Call it in a `with` statement. It finds the libraries once, so that each use takes microseconds."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers

    @contextmanager
    def __call__(self) -> Iterator[None]:
        threaded = [(library, count) for library in self._libraries if (count := library.num_threads) != 1]
        for library, _ in threaded:
            library.set_num_threads(1)
        try:
            yield
        finally:
            for library, count in threaded:
                library.set_num_threads(count)
