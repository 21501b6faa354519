"""A traced function as plain data, which runs in NumPy, in CasADi and as C."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.core.lookup import Lookup
from momentctl.core.operations import NAMES, OPERATIONS
from momentctl.core.parameters import External

Apply = Callable[[str, Sequence[Any]], Any]
Choose = Callable[[Lookup, Sequence[Any]], Sequence[Any]]


class Choice(NamedTuple):
    """The use of `table` on the registers `operands`. Each entry of the row goes to its target, unless that is -1."""

    table: Lookup
    operands: tuple[int, ...]
    targets: tuple[int, ...]


class Instruction(NamedTuple):
    """One instruction of a register machine.

    `input` reads entry `second` of argument `first`, `constant` loads `value`, and any other operation
    reads registers `first` and `second`; each writes register `target`. `output` copies register `first`
    to entry `target` of the result. `lookup` makes its `choice`.
    """

    operation: str
    target: int
    first: int = 0
    second: int = 0
    value: float = 0.0
    choice: Choice | None = None


class Graph(Immutable):
    """A function f(a₁, …, aₖ) of vectors of lengths `sizes`, which gives a vector of length `size`.

    Attributes:
        steps: The instructions, in order.
        reads: The parameters, inputs and time that it reads. The steps see them as further arguments, after those
            of `sizes`. Every way of running the graph puts their stored values there; `opened` lets the caller.

    Example:
        >>> import casadi as ca
        >>> import numpy as np
        >>> x = ca.SX.sym("x", 2)
        >>> product = Graph.of([x], x[0] * x[1])
        >>> print(product(np.array([2.0, 3.0])), product.jacobian(np.array([2.0, 3.0])))
        [6.] [3. 2.]
    """

    def __init__(
        self, sizes: Sequence[int], size: int, steps: Sequence[Instruction], reads: Sequence[External] = ()
    ) -> None:
        self.sizes = tuple(sizes)
        self.size = size
        self.steps = tuple(steps)
        self.reads = tuple(reads)

    @classmethod
    def of(cls, arguments: Sequence[ca.SX], result: ca.SX) -> "Graph":
        """Record the expression `result` of the symbolic vectors `arguments`."""
        function = ca.Function("graph", list(arguments), [ca.cse(ca.densify(ca.vec(ca.SX(result))))])
        steps = []
        nodes = function.instructions_sx() if function.find_functions() else None
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            reads = function.instruction_input(k)
            writes = function.instruction_output(k)
            if code == ca.OP_CONST:
                steps.append(Instruction("constant", writes[0], value=function.instruction_constant(k)))
            elif code == ca.OP_INPUT:
                steps.append(Instruction("input", writes[0], *reads))
            elif code == ca.OP_OUTPUT:
                steps.append(Instruction("output", writes[1], reads[0]))
            elif code in NAMES:
                steps.append(Instruction(NAMES[code], writes[0], *reads))
            elif code == ca.OP_CALL and nodes is not None and (table := Lookup.named(nodes[k].which_function().name())):
                steps.append(Instruction("lookup", 0, choice=Choice(table, tuple(reads), tuple(writes))))
            else:
                raise InputError(
                    f"a traced function must consist of elementary functions, got CasADi's operation {code}. "
                    "Write its formula out, with np.interp for a table."
                )
        return cls([argument.numel() for argument in arguments], function.numel_out(0), steps)

    @property
    def opened(self) -> "Graph":
        """The same steps with one more flat argument for each of `reads`, and so reading nothing."""
        if not self.reads:
            return self
        return Graph((*self.sizes, *(external.array.size for external in self.reads)), self.size, self.steps)

    def reading(self, reads: Sequence[External]) -> "Graph":
        """Undo `opened`: return the graph whose last arguments are taken from `reads`."""
        return Graph(self.sizes[: len(self.sizes) - len(reads)], self.size, self.steps, reads) if reads else self

    def transformed(self, build: Callable[..., ca.SX], sizes: Sequence[int] | None = None) -> "Graph":
        """Return the graph of `build(law, *arguments)`, where `law` calls this one on CasADi columns.

        It keeps `reads`, which `Graph.of` on `function` would freeze. `sizes` are those of the new arguments.
        """
        arguments = [ca.SX.sym("argument", size) for size in (self.sizes if sizes is None else sizes)]
        hidden = [ca.SX.sym("external", external.array.size) for external in self.reads]
        function = self.opened.function
        result = build(lambda *values: function(*values, *hidden), *arguments)
        return Graph.of([*arguments, *hidden], result).reading(self.reads)

    def run(
        self, arguments: Sequence[Any], constant: Callable[[float], Any], apply: Apply, choose: Choose | None = None
    ) -> list[Any]:
        """Interpret the steps on any kind of value; `arguments[i][j]` is entry j of argument i.

        Without `choose`, a lookup is unrolled into elementary operations.
        """
        registers: dict[int, Any] = {}
        results: list[Any] = [None] * self.size
        for name, target, first, second, value, choice in self.steps:
            if choice is not None:
                operands = [registers[each] for each in choice.operands]
                row = choose(choice.table, operands) if choose else choice.table.unrolled(operands, constant, apply)
                registers.update(zip(choice.targets, row, strict=True))
            elif name == "input" and first < len(self.sizes):
                registers[target] = arguments[first][second]
            elif name == "input":
                registers[target] = constant(self.reads[first - len(self.sizes)].array.item(second))
            elif name == "constant":
                registers[target] = constant(value)
            elif name == "output":
                results[target] = registers[first]
            elif OPERATIONS[name].arity == 1:
                registers[target] = apply(name, (registers[first],))
            else:
                registers[target] = apply(name, (registers[first], registers[second]))
        return results

    def components(self, *arguments: Array) -> list[Array]:
        """Evaluate on arrays `(..., sizes[i])`, and return each entry unbroadcast. NaN is not checked."""
        entries = [np.ascontiguousarray(np.moveaxis(argument, -1, 0), dtype=float) for argument in arguments]
        with np.errstate(all="ignore"):
            return self.run(entries, np.float64, lambda name, values: OPERATIONS[name].numpy(*values), Lookup.numeric)

    def __call__(self, *arguments: Array) -> Array:
        """Evaluate on arrays `(..., sizes[i])` whose leading axes broadcast, giving `(..., size)`."""
        result = np.empty((self.size, *np.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))))
        for k, component in enumerate(self.components(*arguments)):
            result[k] = component
        return np.moveaxis(result, 0, -1)

    def symbols(self) -> list[ca.SX]:
        """Return fresh symbolic arguments."""
        return [ca.SX.sym(f"a{i}", size) for i, size in enumerate(self.sizes)]

    @cached_property
    def function(self) -> ca.Function:
        """The same function in CasADi, of column vectors."""
        arguments = self.symbols()
        return ca.Function("law", arguments, [ca.vertcat(*self.run(arguments, ca.SX, apply_symbolic, Lookup.symbolic))])

    @property
    def tables(self) -> list[Lookup]:
        """The table of each lookup among the steps."""
        return [step.choice.table for step in self.steps if step.choice is not None]

    @cached_property
    def work(self) -> int:
        """The number of operations in one evaluation, those on the rows of tables included."""
        return len(self.steps) + sum(table.key.work * len(table.rows) for table in self.tables)

    @property
    def unrolled(self) -> "Graph":
        """The same function in elementary operations alone."""
        if not self.tables:
            return self
        arguments = self.symbols()
        return Graph.of(arguments, ca.vertcat(*self.run(arguments, ca.SX, apply_symbolic)))

    @cached_property
    def jacobian(self) -> "Graph":
        """The exact derivative in the first argument, row by row: `size * sizes[0]` entries."""
        return self.transformed(lambda law, *arguments: ca.jacobian(law(*arguments), arguments[0]).T)

    def c_statements(self, arguments: Sequence[Sequence[str]]) -> tuple[list[str], list[str]]:
        """Return C statements that evaluate the graph on the expressions given, and the results' names."""
        lines: list[str] = []

        def declare(expression: str) -> str:
            lines.append(f"const double v{len(lines)} = {expression};")
            return f"v{len(lines) - 1}"

        def constant(value: float) -> str:
            return declare(repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN"))

        results = self.run(arguments, constant, lambda name, values: declare(OPERATIONS[name].c.format(*values)))
        return lines, results

    def __repr__(self) -> str:
        return f"Graph({self.sizes} -> {self.size}, {len(self.steps)} steps)"


def lookup(rows: Array, size: int, key: Callable[[ca.SX, ca.SX], ca.SX]) -> Lookup:
    """Return the choice among `rows` `(R, W)` of the one with the least `key(row, argument)`, for `size` entries."""
    row = ca.SX.sym("row", rows.shape[1])
    argument = ca.SX.sym("argument", size)
    return Lookup(Graph.of([row, argument], key(row, argument)), rows)


def apply_symbolic(name: str, values: Sequence[ca.SX]) -> ca.SX:
    """Apply the operation `name` to CasADi scalars."""
    return (ca.SX.unary if len(values) == 1 else ca.SX.binary)(OPERATIONS[name].code, *values)
