"""Put C source together, from CasADi's functions and the package's files, for `-Wall -Wextra -Werror`."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import casadi as ca

from momentctl.core.lookup import Lookup

ROW_UNIT = 8
"""The numbers in the widest vector of `matrices.c`. Rows of matrices are padded to a multiple of this."""

# CasADi repeats an empty matrix by copying to `0 + i*0`, an integer where clang demands a pointer.
_EMPTY_COPY = re.compile(r"casadi_copy\([^,;]+, 0, [^,;]+\);")
# Every generated function has these parameters, whether or not it uses them.
_FUNCTION_HEAD = re.compile(
    r"\(const casadi_real\*\* arg, casadi_real\*\* res, casadi_int\* iw, casadi_real\* w, int mem\) ?\{"
)
_MEMORY_HEAD = re.compile(r"\(int mem\) ?\{")
_INDEX_HEAD = re.compile(r"\(casadi_int i\) ?\{")
# The zeros that stand in for an absent argument are declared even if no function needs them.
_ZEROS = re.compile(r"static const casadi_real casadi_zeros\[\d+\] =\s*\{0\.\};")
# An exported helper could be replaced at load time, so the compiler would call it for each x² instead of inlining it.
_HELPER = re.compile(r"^(?:void|int|casadi_real|casadi_int) casadi_\w+\(", re.MULTILINE)
# CasADi's own code for a lookup passes over the table once for each operation.
_LOOKUP = re.compile(r"^/\* (lookup_\w+):.*\n(static int casadi_f\d+\(.*\{)\n(?:.*\n)*?\}\n", re.MULTILINE)
# CasADi copies entry by entry, and quotes whole matrices in its comments.
_COPY = re.compile(r"for \(i=0, cs=(\w+); i<(\d+); \+\+i\) \*rr\+\+ = \*cs\+\+;")
_COMMENT = re.compile(r"^  /\* #\d+:.*?\*/\n", re.MULTILINE | re.DOTALL)
_OPTIMISED = '#if defined(__GNUC__) && !defined(__clang__)\n__attribute__((optimize("O3")))\n#endif\n'


class CodeSize(NamedTuple):
    """What decides how long generated code takes to write and to compile."""

    instructions: int
    constants: int


def generate_c(name: str, functions: Iterable[ca.Function]) -> str:
    """Return C source that defines `functions`, each under its own name and with CasADi's calling convention.

    Internal names start with `name`. `casadi_int` is `long long`.
    """
    generator = ca.CodeGenerator(name, {"casadi_int": "long long"})
    for function in functions:
        generator.add(function)
    source = _EMPTY_COPY.sub("/* nothing to copy */", generator.dump())
    source = _FUNCTION_HEAD.sub(r"\g<0>\n  (void)arg; (void)res; (void)iw; (void)w; (void)mem;", source)
    source = _MEMORY_HEAD.sub(r"\g<0> (void)mem;", source)
    source = _INDEX_HEAD.sub(r"\g<0> (void)i;", source)
    if ": casadi_zeros" not in source:
        source = _ZEROS.sub("", source)
    return _HELPER.sub(r"static inline __attribute__((unused)) \g<0>", source)


def fast_c(name: str, functions: Iterable[ca.Function]) -> str:
    """Return the source of `generate_c`, with each lookup and each matrix product as vectorised loops."""

    def rewritten(match: re.Match[str]) -> str:
        if (table := Lookup.named(match[1])) is None:
            return match[0]
        return f"{_OPTIMISED}{match[2]}\n  (void)iw; (void)w; (void)mem;{table.c_body()}}}\n"

    source = _LOOKUP.sub(rewritten, generate_c(name, functions)).replace("  casadi_mtimes_dense(", "  dense_product(")
    source = _COPY.sub(r"i = \2; cs = \1; copy(rr, cs, i); rr += i;", _COMMENT.sub("", source))
    # The constants of CasADi's own code are then left over.
    return f'#pragma GCC diagnostic ignored "-Wunused-const-variable"\n#include "native/dense_product.c"\n{source}'


def work_size(functions: Iterable[ca.Function]) -> int:
    """Return the numbers of scratch that the generated `functions` need. That has been seen to pass CasADi's count."""
    return 2 * max(function.sz_w() for function in functions)


def macros(constants: Mapping[str, float]) -> str:
    """Return the lines that define `constants`."""
    return "".join(f"#define {name} {value!r}\n" for name, value in constants.items())


def padded(count: int) -> int:
    """Return `count` rounded up to whole vectors."""
    return -(-count // ROW_UNIT) * ROW_UNIT


def gcc_options(*options: str) -> str:
    """Return the lines that make GCC optimise what follows by `options`. Other compilers keep their own."""
    quoted = ", ".join(f'"{option}"' for option in options)
    return f"#if defined(__GNUC__) && !defined(__clang__)\n#pragma GCC optimize({quoted})\n#endif\n"


def code_size(functions: Iterable[ca.Function]) -> CodeSize:
    """Count the instructions and stored constants of `functions` and all that they call, generating nothing."""
    distinct = {hash(each): each for function in functions for each in (function, *function.find_functions())}
    instructions = 0
    constants: dict[int, int] = {}
    for function in distinct.values():
        if function.is_a("SXFunction") or function.is_a("MXFunction"):
            instructions += function.n_instructions()
        if function.is_a("MXFunction"):
            steps = range(function.n_instructions())
            nodes = [function.instruction_MX(k) for k in steps if function.instruction_id(k) == ca.OP_CONST]
            constants |= {hash(node): node.nnz() for node in nodes if not node.is_zero()}
    return CodeSize(instructions, sum(constants.values()))
