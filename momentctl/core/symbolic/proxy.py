"""An object that acts, in any Python, NumPy or CasADi expression, as the value that it stands for now."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul"
_COMPARISONS = "lt le gt ge eq ne"
_UNARY = "neg pos abs"


class Proxy:
    """Forwards operators, NumPy's functions, indexing and array methods to `current()`."""

    # Above CasADi's matrices and NumPy's arrays, so that their operators defer to those here.
    __array_priority__ = 2000.0

    def current(self) -> Any:
        """Return the number, array or symbol that this stands for."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Proxy) for target in options.get("out", ())):
            return NotImplemented
        return getattr(ufunc, method)(*resolved(inputs), **resolved(options))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return function(*resolved(args), **resolved(kwargs))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.current(), dtype=dtype)

    def __SX__(self) -> ca.SX:
        value = self.current()
        return value.__SX__() if hasattr(value, "__SX__") else ca.SX(ca.DM(value))

    def __getattr__(self, name: str) -> Any:
        # Only what an array has: a probe for any other attribute must not ask for the value.
        if name.startswith("_") or not (hasattr(np.ndarray, name) or isinstance(getattr(np, name, None), np.ufunc)):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        if hasattr(np.ndarray, name):
            return getattr(self.current(), name)
        # On an array of objects, np.exp calls each element's method `exp`.
        return lambda *others: getattr(np, name)(self.current(), *others)

    def __getitem__(self, index: Any) -> Any:
        return self.current()[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.current())

    def __len__(self) -> int:
        return len(self.current())

    def __bool__(self) -> bool:
        return bool(self.current())

    def __float__(self) -> float:
        return float(self.current())

    def __int__(self) -> int:
        return int(self.current())

    def __divmod__(self, other: Any) -> Any:
        return divmod(self.current(), resolved(other))

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.current(), digits)

    def __format__(self, specification: str) -> str:
        return format(self.current(), specification) if specification else repr(self)


def resolved(value: Any) -> Any:
    """Return `value` with each proxy in it, in lists, tuples and dicts too, replaced by what it stands for."""
    if isinstance(value, Proxy):
        return value.current()
    if type(value) in (list, tuple):
        return type(value)(map(resolved, value))
    if type(value) is dict:
        return {key: resolved(entry) for key, entry in value.items()}
    return value


def _forward(function: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        # A NumPy scalar times a list would repeat the list, where an array multiplies it.
        values = [np.array(value) if isinstance(value, list | tuple) else value for value in resolved(operands)]
        return function(*(values[::-1] if reflected else values))

    return method


for _name in f"{_ARITHMETIC} {_COMPARISONS} {_UNARY}".split():
    setattr(Proxy, f"__{_name}__", _forward(getattr(operator, _name)))
for _name in _ARITHMETIC.split():
    setattr(Proxy, f"__r{_name}__", _forward(getattr(operator, _name), reflected=True))
