"""The base of objects that cannot change once built."""

from functools import cached_property
from types import FunctionType
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np


class Immutable:
    """Each attribute is set once, and arrays are stored as read-only copies.

    Cached properties (CasADi functions, compiled code) are left out of a pickle and rebuilt on demand.
    A lambda that an object holds is pickled by value.
    """

    _cached_names: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        members = {name: member for base in reversed(cls.__mro__) for name, member in vars(base).items()}
        cls._cached_names = frozenset(name for name, member in members.items() if isinstance(member, cached_property))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ or name in self._cached_names:
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change {name}.")
        object.__setattr__(self, name, read_only(value) if isinstance(value, np.ndarray) else value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: {name} cannot be deleted.")

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in self.__dict__.items() if name not in self._cached_names}
        return {name: _ByValue(value) if isinstance(value, FunctionType) else value for name, value in state.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def _with(self, **changes: Any) -> Self:
        """Return a shallow copy with `changes` to its attributes, unchecked, and with nothing cached."""
        copy = object.__new__(type(self))
        dropped = self._cached_names.union(changes)
        vars(copy).update({name: value for name, value in self.__dict__.items() if name not in dropped})
        for name, value in changes.items():
            setattr(copy, name, value)
        return copy


class _ByValue:
    """Unpickles as its function, which `pickle` itself could only refer to by name."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self.function),)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return `array` if it owns its data and is read-only already, or else such a copy of it."""
    if array.flags.writeable or not array.flags.owndata:
        array = np.array(array, order="C")
        array.flags.writeable = False
    return array
