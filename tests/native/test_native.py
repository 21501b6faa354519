import shlex
import time
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from momentctl.core.errors import CompilerWarning, InputError
from momentctl.core.graph import Graph, apply_symbolic
from momentctl.core.operations import OPERATIONS
from momentctl.native import compile_library, compiler, will_compile
from momentctl.native import library as native
from momentctl.native.source import code_size, generate_c, work_size
from tests.native.compilers import STRICT, each_compiler, needs_gcc

ANSWER = "int answer(void) { return 42; }"


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in ("CC", "MOMENTCTL_COMPILE", "MOMENTCTL_COMPILE_TIMEOUT"):
        monkeypatch.delenv(name, raising=False)


def script(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def call(library, function, x):
    """Return the result of a generated function of one vector."""
    result = np.zeros(function.nnz_out(0))
    x = np.ascontiguousarray(x)
    arguments, results = np.zeros((2, function.sz_arg() + function.sz_res()), dtype=np.uintp)
    arguments[0], results[0] = x.ctypes.data, result.ctypes.data
    indices = np.zeros(function.sz_iw(), dtype=np.longlong)
    library.function(function.name())(arguments, results, indices, np.zeros(work_size([function])), 0)
    return result


def every_operation():
    x = ca.SX.sym("x", 2)
    operands = {
        name: [x[1] + 1] if name == "acosh" else [x[0], x[1]][: each.arity] for name, each in OPERATIONS.items()
    }
    return Graph.of([x], ca.vertcat(*map(apply_symbolic, operands, operands.values())))


@each_compiler
def test_generated_c_compiles_without_warnings_and_gives_the_same_values(command, monkeypatch):
    monkeypatch.setenv("CC", shlex.join([*command, *STRICT]))
    graph = every_operation()
    x = ca.MX.sym("x", 2)
    table = np.random.default_rng(0).normal(size=(600, 2))
    ignores_empty = ca.Function("inner", [ca.SX.sym("empty", 0), s := ca.SX.sym("s")], [s**2])
    functions = [
        ca.Function("operations", [x], [graph.function(x)]),
        ca.Function("large_table", [x], [ca.DM(table) @ x]),
        # Repeating an empty matrix is what a model with no common input does.
        ca.Function("repeats_empty", [x], [ignores_empty.map(2)(ca.repmat(ca.MX(x[:0]), 1, 2), x.T)]),
        ca.Function("constant", [x], [ca.MX(3)]),
    ]
    lines, results = graph.c_statements([["x[0]", "x[1]"]])
    stores = [f"out[{k}] = {result};" for k, result in enumerate(results)]
    source = (
        generate_c("test", functions) + f"void direct(const double *x, double *out) {{ {' '.join(lines + stores)} }}"
    )
    assert will_compile("the test", functions)
    library = compile_library(source)

    point = np.array([0.3, 0.7])
    for function in functions:
        np.testing.assert_allclose(call(library, function, point), function(point).full().ravel(), atol=1e-13)
    direct = np.zeros(graph.size)
    library.function("direct")(point, direct)
    np.testing.assert_allclose(direct, graph(point), atol=1e-13)
    # The edits of CasADi's text still match it.
    assert "momentctl_table_0" in library
    assert "((unused)) casadi_real casadi_sq" in source


@needs_gcc
@pytest.mark.parametrize("form", ["{}", "{} -O1", '"{}" -fvisibility=hidden'])
def test_a_path_with_blanks_a_backslash_and_an_apostrophe_is_honoured(form, tmp_path, monkeypatch):
    path = script(tmp_path / "Bob's c\\tools" / "my cc", f'echo >> "{tmp_path}/used"; exec gcc "$@"')
    monkeypatch.setenv("CC", form.format(path))
    assert compile_library(ANSWER).function("answer", int)() == 42
    assert (tmp_path / "used").exists()


@needs_gcc
def test_a_blank_cc_means_the_default(monkeypatch):
    monkeypatch.setenv("CC", " ")
    assert compile_library(ANSWER).function("answer", int)() == 42


@needs_gcc
def test_the_same_source_is_built_once():
    assert compile_library(ANSWER) is compile_library(ANSWER)
    assert compile_library(ANSWER.replace("42", "43")).function("answer", int)() == 43


@pytest.mark.parametrize("word", ["0", "false", "False", " OFF ", "no"])
def test_compiling_can_be_turned_off_in_silence(word, monkeypatch):
    monkeypatch.setenv("MOMENTCTL_COMPILE", word)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert not will_compile("the model")
    assert compile_library(ANSWER) is None


@pytest.mark.parametrize("setting", ["", "python -m ziglang cc"])
def test_a_machine_with_no_compiler_uses_the_one_that_was_installed(setting, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", setting)
    assert compile_library(ANSWER).function("answer", int)() == 42


@needs_gcc
def test_a_compiler_on_the_path_that_does_not_work_is_passed_over(monkeypatch, tmp_path):
    script(tmp_path / "cc", "echo 'no developer tools were found' >&2; exit 1")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert compile_library(ANSWER).function("answer", int)() == 42


def test_the_stub_of_macos_is_not_even_run(monkeypatch):
    monkeypatch.setattr("sys.platform", "darwin")
    monkeypatch.setattr("shutil.which", lambda name, path=None: f"{path or '/usr/bin'}/{name}")
    monkeypatch.setattr(compiler, "_APPLE_TOOLS", ["/no/such/tools"])
    assert [Path(command[0]).name for command in compiler._usual()] == ["zig"]


def test_a_checkout_that_was_never_installed_builds_its_programs(monkeypatch, tmp_path):
    monkeypatch.setattr("momentctl.native.programs.FOLDER", tmp_path)
    monkeypatch.setenv("MOMENTCTL_COMPILE", "0")
    monkeypatch.setenv("CC", "false")
    assert "collide" in native.installed.__wrapped__("collisions")


@needs_gcc
@pytest.mark.parametrize(("name", "value"), [("MOMENTCTL_COMPILE", "flase"), ("MOMENTCTL_COMPILE_TIMEOUT", "-1")])
def test_a_setting_that_makes_no_sense_is_refused(name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=name):
        compile_library(ANSWER)


@needs_gcc
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("no-such'compiler", "names no program"),
        ("false", "failed with status 1"),
        ("true", "could be built and loaded"),
        ("gcc --no-such-flag", "no-such-flag"),
    ],
)
def test_a_compiler_that_does_not_work_gives_one_warning_with_the_cause(command, cause, monkeypatch):
    monkeypatch.setenv("CC", command)
    with pytest.warns(CompilerWarning, match=cause) as caught:
        assert not will_compile("the model")
        assert compile_library(ANSWER) is None
    assert [warning.filename for warning in caught] == [__file__]


@needs_gcc
def test_source_that_does_not_compile_gives_the_first_error():
    with pytest.warns(CompilerWarning, match="error.*nonsense"):
        assert compile_library("nonsense answer;") is None


@needs_gcc
def test_a_compiler_that_hangs_is_stopped_at_the_limit_with_what_it_started(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", script(tmp_path / "cc", f'(sleep 0.6; echo > "{tmp_path}/survived") & wait'))
    monkeypatch.setenv("MOMENTCTL_COMPILE_TIMEOUT", "0.05")
    with pytest.warns(CompilerWarning, match="time limit of 0.05 s"):
        assert compile_library(ANSWER) is None
    time.sleep(0.8)
    assert not (tmp_path / "survived").exists()


@needs_gcc
def test_code_that_is_too_large_is_declined_before_it_is_generated(monkeypatch):
    x = ca.MX.sym("x", 10)
    product = ca.MX(ca.DM(np.arange(200.0).reshape(20, 10))) @ x
    functions = [ca.Function("once", [x], [product]), ca.Function("twice", [x], [2 * product])]
    assert 200 <= code_size(functions).constants < 400
    monkeypatch.setattr(native, "MAX_CONSTANTS", 199)
    with pytest.warns(CompilerWarning, match="too large.*limit is 199"):
        assert not will_compile("the model", functions)
