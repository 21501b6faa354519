"""Write a tree of structs as C that stands alone: one `Block` of memory, constant tables, and the laws as code.

No table holds a pointer, so all of them can stay in flash memory. `link_block` points the structs at each other.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import casadi as ca
import numpy as np

from momentctl.native.binding import Struct, address_of
from momentctl.native.declarations import declared
from momentctl.native.laws import compiled_functions
from momentctl.native.source import fast_c
from momentctl.native.workspace import MOST_COMPILED_STEPS

MOST_LANES = 2
"""Standalone code uses vectors of up to this many numbers, as aarch64 has. Wider ones would double the stack."""

_C_TYPES = {np.dtype(np.float64): "double", np.dtype(np.longlong): "Int", np.dtype(np.intc): "int"}
_COLUMNS = 120
# A compiler that reorders the steps of a function keeps up to this many times as many values as their own order needs.
_SPILLED = 4


@dataclass
class _Array:
    """A stretch of memory that one or more fields point into."""

    name: str
    address: int
    values: np.ndarray
    constant: bool
    turn: int | None = None

    @property
    def words(self) -> int:
        return -(-self.values.nbytes // 8)

    @property
    def member(self) -> str:
        return f"b->{self.name}" if self.turn is None else f"b->scratch.turn{self.turn}.{self.name}"


class Standalone:
    """The tree `root` as C. Its laws and routines are changed for that, so the tree is of no other use afterwards.

    `turns` gives groups of its arrays that hold nothing while another group is in use, and so can share their memory.

    Attributes:
        size: The bytes of the `Block` with pointers of 64 bits, which is the most.
        tables: The bytes of the constant tables.
        spill: The bytes of stack that the generated functions may take.
    """

    def __init__(self, root: Struct, name: str, turns: Callable[[], list[list[np.ndarray]]]) -> None:
        self._graphs: dict[Any, str] = {}
        self._functions: dict[int, ca.Function] = {}
        self._code: dict[int, str] = {}
        self._taken: Counter[str] = Counter()
        self.spill = 0
        for _, struct in root.walk():
            if struct.kind == "Law":
                self._compile(struct)
            elif struct.kind == "Routine":
                self._generate(struct)
        self._structs = [struct for _, struct in root.walk()]
        self._names = {
            id(struct): self._new_name(path.split("/")[-2] if path else name) for path, struct in root.walk()
        }
        self._arrays = self._merged_arrays()
        self._turns = [
            [each for each in self._arrays if each.address in {address_of(array) for array in group if array.size}]
            for group in turns()
        ]
        for turn, group in enumerate(self._turns):
            for each in group:
                each.turn = turn
        words = sum(len(declared(struct.kind)) for struct in self._structs)
        words += sum(len(value) for *_, value in self._pointers() if isinstance(value, list))
        words += sum(each.words for each in self._arrays if not each.constant and each.turn is None)
        self.size = 8 * (1 + words + max(sum(each.words for each in group) for group in self._turns))
        self.tables = sum(each.values.nbytes for each in self._arrays if each.constant or each.values.any())

    def text(self) -> str:
        """Return the C that defines `Block`, `fill_block` and `link_block`. The structs' own C must precede it."""
        routines = "#define CASADI_SYMBOL_EXPORT SHARED\n" + fast_c("generated", self._functions.values())
        laws = compiled_functions({name: graph for graph, name in self._graphs.items()}, "static ")
        tables = [
            c_table(f"{each.name}_table", each.values) for each in self._arrays if each.constant or each.values.any()
        ]
        return "\n".join(
            [
                routines,
                laws,
                *tables,
                f"typedef struct {{\n{_lines(self._members())}}} Block;\n",
                "/* Give a block of zeros its numbers. */",
                f"static void fill_block(Block *b) {{\n{_lines(self._numbers())}}}\n",
                f"static void link_block(Block *b) {{\n{_lines(self._links())}}}\n",
            ]
        )

    def _compile(self, law: Struct) -> None:
        graph = law.origin.graph
        if graph is not None and law.length <= MOST_COMPILED_STEPS:
            self._code[id(law)] = self._graphs.setdefault(graph, f"law{len(self._graphs)}")
            self.spill = max(self.spill, 8 * MOST_LANES * _SPILLED * law.register_count)
            law.steps = law.values = None
            law.tables = []
            law.register_count = law.length = 0
        if law.work is not None:
            law.work = np.zeros((law.register_count + law.width + 2 * law.size, MOST_LANES))

    def _generate(self, routine: Struct) -> None:
        original = routine.origin
        if hash(original) not in self._functions:
            is_scalar = original.is_a("SXFunction")
            given = original.sx_in() if is_scalar else original.mx_in()
            results = original.call(given, True, False)
            self._functions[hash(original)] = ca.Function(f"routine{len(self._functions)}", given, results)
        function = self._functions[hash(original)]
        scalar = [each for each in (function, *function.find_functions()) if each.is_a("SXFunction")]
        self.spill = max([self.spill, *(8 * _SPILLED * each.sz_w() for each in scalar)])
        self._code[id(routine)] = function.name()
        routine.pointer_count = max(function.sz_arg(), function.sz_res())
        routine.buffer = None
        routine.indices = np.zeros(function.sz_iw())
        routine.work = np.zeros(function.sz_w())

    def _new_name(self, name: str) -> str:
        self._taken[name] += 1
        return name if self._taken[name] == 1 else f"{name}_{self._taken[name]}"

    def _pointers(self) -> Iterator[tuple[str, str, Any, Any]]:
        """Yield the struct's name, the field's name, the field and the value of each pointer that is not null."""
        for struct in self._structs:
            for name, field in declared(struct.kind).items():
                value = getattr(struct, name)
                if field.pointers and value is not None and not (isinstance(value, list) and not value):
                    yield self._names[id(struct)], name, field, value

    def _merged_arrays(self) -> list[_Array]:
        used = [
            _Array(f"{owner}_{name}", address_of(each), each.reshape(-1), field.constant)
            for owner, name, field, value in self._pointers()
            for each in (value if isinstance(value, list) else [value])
            if isinstance(each, np.ndarray) and each.size
        ]
        merged: list[_Array] = []
        # A view lies within the array that it is taken from, which some field has whole.
        for each in sorted(used, key=lambda each: (each.address, -each.values.nbytes)):
            if merged and each.address < merged[-1].address + merged[-1].values.nbytes:
                merged[-1].constant &= each.constant
            else:
                merged.append(each)
        place = {id(each): k for k, each in enumerate(used)}
        merged.sort(key=lambda each: place[id(each)])
        for each in merged:
            each.name = self._new_name(each.name)
        return merged

    def _address(self, value: Any) -> str:
        if value is None:
            return "0"
        if isinstance(value, Struct):
            return f"&b->{self._names[id(value)]}"
        for each in self._arrays if value.size else ():
            if 0 <= (offset := address_of(value) - each.address) < each.values.nbytes:
                array = f"{each.name}_table" if each.constant else each.member
                return f"{array} + {offset // value.itemsize}" if offset else array
        return "(void *)&b->empty"

    def _members(self) -> Iterator[str]:
        yield from (f"{struct.kind} {self._names[id(struct)]};" for struct in self._structs)
        for owner, name, field, value in self._pointers():
            if isinstance(value, list):
                yield f"{'const ' * field.constant}{field.kind} *{owner}_{name}_list[{len(value)}];"
        yield "double empty; /* What arrays of no entries point at. */"
        yield from (_declaration(each) for each in self._arrays if not each.constant and each.turn is None)
        yield "union { /* Parts of a step that follow each other. */"
        for turn, group in enumerate(self._turns):
            if group:
                yield f"  struct {{ {' '.join(map(_declaration, group))} }} turn{turn};"
        yield "} scratch;"

    def _numbers(self) -> Iterator[str]:
        for struct in self._structs:
            for name, field in declared(struct.kind).items():
                if field.kind in ("Int", "double") and not field.pointers and (value := getattr(struct, name)):
                    yield f"b->{self._names[id(struct)]}.{name} = {c_number(value)};"
        for each in self._arrays:
            if not each.constant and each.values.any():
                yield f"memcpy({each.member}, {each.name}_table, sizeof {each.member});"

    def _links(self) -> Iterator[str]:
        for owner, name, _, value in self._pointers():
            if isinstance(value, list):
                for k, each in enumerate(value):
                    yield f"b->{owner}_{name}_list[{k}] = (void *)({self._address(each)});"
                yield f"b->{owner}.{name} = b->{owner}_{name}_list;"
            else:
                yield f"b->{owner}.{name} = {self._address(value)};"
        for struct in self._structs:
            if id(struct) in self._code:
                field = "compiled" if struct.kind == "Law" else "generated"
                yield f"b->{self._names[id(struct)]}.{field} = {self._code[id(struct)]};"


def c_number(value: float) -> str:
    """Return C for exactly that number."""
    return repr(value).replace("inf", "INFINITY").replace("nan", "NAN")


def c_table(name: str, values: np.ndarray) -> str:
    """Return C that defines the constant array `name`."""
    entries = fill(", ".join(map(c_number, values.tolist())), _COLUMNS, initial_indent="  ", subsequent_indent="  ")
    return f"static const {_C_TYPES[values.dtype]} {name}[] = {{\n{entries}}};"


def _declaration(array: _Array) -> str:
    return f"{_C_TYPES[array.values.dtype]} {array.name}[{array.values.size}];"


def _lines(statements: Iterable[str]) -> str:
    return "".join(f"  {statement}\n" for statement in statements)
