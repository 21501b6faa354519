"""Find a C compiler, build with it, keep what it built, and call that on NumPy arrays."""

from momentctl.native.binding import Function, Hook, Library, Struct, aligned_zeros
from momentctl.native.evaluator import Evaluator, bind, routine
from momentctl.native.library import compile_library, compiling, installed, will_compile

__all__ = [
    "Evaluator",
    "Function",
    "Hook",
    "Library",
    "Struct",
    "aligned_zeros",
    "bind",
    "compile_library",
    "compiling",
    "installed",
    "routine",
    "will_compile",
]
