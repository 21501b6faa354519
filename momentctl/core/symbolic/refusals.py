"""Why something cannot be done to a symbol, each cause with a remedy that works."""


class UntraceableError(TypeError):
    """The message gives the cause and the remedy. NumPy and CasADi expect a `TypeError` when they probe."""


BRANCH = (
    "a Python `if`, `while`, `and`, `or`, `not`, `min`, `max` or `a < r < b` needs a number, not a symbol. Write "
    "np.where(condition, a, b), combine conditions as (a < r) & (r < b), and use np.minimum and np.maximum"
)
NUMBER = (
    "`math` functions, float(), int() and compiled libraries need a number, not a symbol. Use NumPy's functions, as "
    "np.exp for math.exp, np.where for a choice and np.interp for a table; leave out float(), and write "
    "np.trunc for int()"
)
STORE = (
    "an array of integers, or one made outside the law, cannot hold a symbol. Start from np.zeros(...) inside the law, "
    "or return a list of the entries"
)
INDEX = "a list, or an array made outside the law, cannot be indexed by a symbol. Write np.take(table, index, axis=0)"
MASK = (
    "selecting by a condition, as in x[x > 0], gives an array whose length depends on the point. Keep the length: "
    "np.where(condition, x, 0), or np.sum(x, where=condition)"
)
COMPLEX = "laws must keep to real numbers. Write the real and imaginary parts with np.cos and np.sin"
REWRITE = (
    "Write its formula with NumPy's elementary functions and np.where, or tabulate it outside the law and use np.interp"
)


def unsupported(name: str) -> UntraceableError:
    """Return the error for a function that has no form on symbols."""
    return UntraceableError(f"{name} needs plain numbers. {REWRITE}")
