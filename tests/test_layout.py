import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import momentctl

ROOT = Path(__file__).parents[1]
OPEN = {"core", "tables", "plotting"}
ALLOWED = {
    "core": set(),
    "plotting": {"core"},
    "tables": {"core", "plotting"},
    "kernels": OPEN,
    "agents": OPEN | {"kernels"},
    "reconstruction": OPEN | {"kernels"},
    "models": OPEN | {"kernels", "agents"},
    "fit": OPEN | {"kernels", "agents", "models"},
    "analysis": OPEN | {"kernels", "agents", "models", "fit", "reconstruction"},
    "trajectory": OPEN | {"kernels", "agents", "models"},
    "mpc": OPEN | {"kernels", "agents", "models", "trajectory"},
    "cases": {"core", "agents"},
    "loading": OPEN | {"models", "trajectory", "mpc"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", sorted((ROOT / "momentctl").glob("[a-z]*")), ids=lambda path: path.name)
def test_imports_point_down(part):
    for path in [part] if part.suffix == ".py" else part.glob("*.py"):
        names = [name for name in imported(path) if name.startswith("momentctl")]
        assert {name.split(".")[1] for name in names} <= ALLOWED[part.stem] | {part.stem}, path
        if part.stem in ("trajectory", "mpc"):
            assert not [name for name in names if name.endswith(("ProjectedModel", "QuadratureModel"))], path


def test_importing_loads_no_heavy_library():
    code = "import sys, momentctl; print(*{'cvxpy', 'control', 'matplotlib', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split() == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: momentctl\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(momentctl.__all__)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*pytest.*$", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text(encoding="utf-8")
