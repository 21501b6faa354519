"""Write a controller as C: the files of `exported/`, with the step's own C and this controller's block of memory."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike, replacing
from momentctl.mpc.assembly import SOLVER_SHARE, Assembly, Settings, Specification
from momentctl.mpc.pilot import Brief
from momentctl.native import Struct
from momentctl.native.programs import with_includes
from momentctl.native.standalone import Standalone, c_number, c_table
from momentctl.solvers.qp.program import POOL
from momentctl.solvers.transcription import Transcription

_TEMPLATES = Path(__file__).with_name("exported")
# The bytes of stack for the deepest calls, and those for each entry of the model's state and input in their arrays.
_STACK = 24 * 1024
_STACK_PER_ENTRY = 128
# What interface.c keeps beside the block.
_BOOKKEEPING = 24
_EXAMPLE_AGENTS = 20


def export_controller(
    problem: Transcription,
    settings: Settings,
    brief: Brief | None,
    specification: Specification,
    folder: PathLike,
    name: str,
) -> None:
    """Write the files of `MPC.to_c`."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name.lower() == "main":
        raise InputError(f"name must be a C identifier other than main, got {name!r}. Use letters, digits and _.")
    if not isinstance(folder, str) and not hasattr(folder, "__fspath__"):
        raise InputError(f"folder must be a path, got {type(folder).__name__}. Pass a name such as 'firmware'.")
    assembly = Assembly(problem, settings, brief, specification, standalone=True)
    for found, remedy in _needs_of_python(assembly, settings, brief):
        raise InputError(f"to_c needs a controller that runs without Python, got {found}. {remedy}")
    model = specification.model
    swarm = model.swarm
    block = Standalone(assembly.struct, "controller", lambda: _turns(assembly.struct, settings))
    goals = specification.receding.objective.goals
    values = {
        "GOALS": "".join(f"\n     {k}: {_comment(repr(goal))}" for k, goal in enumerate(goals)),
        "PARAMETERS": _comment(", ".join(swarm.externals.slices)) or "none",
        "STATES": swarm.states.dimension,
        "LEADERS": swarm.team.count,
        "LEADER_STATES": swarm.team.states,
        "INPUTS": swarm.input_size,
        "DT": c_number(settings.dt),
        "START": c_number(settings.start),
        "MEMORY": block.size + _BOOKKEEPING,
        "TABLES": block.tables,
        "STACK": _STACK + _STACK_PER_ENTRY * (model.state_size + model.input_size) + block.spill,
        **_example(swarm),
    }
    files = {path.name: _filled(path, values) for path in _TEMPLATES.iterdir() if path.is_file()}
    own = with_includes(f'#include "mpc/controller.c"\n\n{block.text()}\n{_parameters(swarm)}')
    seconds = c_number(SOLVER_SHARE * (settings.deadline or np.inf))
    own += f"\n/* The solver's part of the deadline. */\n#define SOLVER_SECONDS {seconds}\n"
    files = {_named(file, name): _named(text, name) for file, text in files.items()}
    # The step's own C may happen to use one of the public names.
    public = set(re.findall(rf"\b(?:{name}|{name.upper()})_\w+", files[f"{name}.h"]))
    head, tail = _filled(_TEMPLATES / "herd.c", values).split("/* @STEP@ */\n")
    own, tail = (re.sub(rf"\b(?!herd_|HERD_)({'|'.join(public)})\b", r"\1_", text) for text in (own, tail))
    files[f"{name}.c"] = _named(head, name) + own + _named(tail, name)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"folder must be one that can be written, got {str(folder)!r}: {error}. Pass another."
        ) from None
    for file, text in files.items():
        with replacing(Path(folder, file)) as scratch:
            scratch.write_text(text, encoding="utf-8")


def _turns(controller: Struct, settings: Settings) -> list[list[Array]]:
    """Return the large scratch arrays of each part of a step. No part calls another, or leaves it anything in them."""

    def arrays(kind: str, *names: str, within: Struct | None = controller) -> list[Array]:
        found = [each for _, each in within.walk() if each.kind == kind] if within else []
        return [getattr(each, name) for each in found for name in names]

    solver = controller.solver
    subproblem = solver.subproblem
    clusters = ("sample", "weights", "distances", "labels", "trial", "axes")
    return [
        arrays("Sample", "sighted", "weights", "order", "particles"),
        arrays("Supervisor", "points", "weights", "ways", "order")
        + arrays("Clusters", *clusters, within=controller.supervisor),
        [solver.rollout.rate.work],
        [solver.rollout.linearize.work],
        [subproblem.jacobians, subproblem.differentiate.work, subproblem.expand.work],
        # A deadline may leave a program unfinished until the next step.
        [] if settings.deadline else arrays("ActiveSet", *POOL),
    ]


def _needs_of_python(assembly: Assembly, settings: Settings, brief: Brief | None) -> Iterator[tuple[str, str]]:
    if settings.solver == "ipopt":
        yield "solver='ipopt'", "Use the default solver."
    if settings.explore and not (brief and brief.leads and brief.law):
        yield "explore=True", "Make a plan, and export MPC(model, plan)."
    if assembly.foreign is not None:
        yield f"estimator={settings.estimator!r}", "Use the default estimator or KalmanFilter."
    in_python = any(each.kind == "Routine" and each.origin is None for _, each in assembly.struct.walk())
    if in_python or assembly.observer.struct.reduction is None:
        yield "a closure of your own", "Use Projection, Quadrature or Mixture."


def _filled(template: Path, values: dict[str, object]) -> str:
    return re.sub(r"@(\w+)@", lambda found: str(values.get(found[1], found[0])), template.read_text(encoding="utf-8"))


def _named(text: str, name: str) -> str:
    """Return `text` with `name` in place of the templates' own."""
    return re.sub(r"\b(herd|HERD)(?=_|\.[ch]\b)", lambda found: name if found[1] == "herd" else name.upper(), text)


def _comment(text: str) -> str:
    """Return `text` without what would end a C comment, or draw a warning in one."""
    return re.sub(r"[^ -~]|[*?\\@]", " ", text)


def _parameters(swarm: Swarm) -> str:
    """Return the C that names the parameters and bounds them. Each table has a last entry more, so none is empty."""
    externals = swarm.externals
    tests = ""
    for name, entries in externals.slices.items():
        literal = re.sub(rb"[^\w .-]", lambda byte: b"\\%03o" % byte[0][0], name.encode()).decode()
        tests += f'  if (!strcmp(name, "{literal}")) return *first = {entries.start}, {entries.stop - entries.start};\n'
    return (
        f"{c_table('least_parameters', np.append(externals.lower, 0.0))}\n"
        f"{c_table('greatest_parameters', np.append(externals.upper, 0.0))}\n\n"
        "/* Return how many entries the parameter has, and write where they begin. */\n"
        f"static int find_parameter(const char *name, int *first) {{\n  *first = 0;\n  if (!name) return 0;\n{tests}"
        "  return 0;\n}\n"
    )


def _example(swarm: Swarm) -> dict[str, str]:
    """Return agents near the middle of the domain and leaders farther out, for main.c."""
    box = swarm.states
    team = swarm.team
    spread = box.sample(_EXAMPLE_AGENTS + team.count) - box.center
    agents = swarm.expelled(box.center + 0.1 * spread[:_EXAMPLE_AGENTS])
    leaders = np.zeros((team.count, team.states))
    leaders[:, : team.dimension] = swarm.expelled(box.center + 0.5 * spread)[_EXAMPLE_AGENTS:, : team.dimension]
    return {
        "EXAMPLE_AGENTS": c_table("agents", agents.ravel()),
        "EXAMPLE_LEADERS": c_table("leaders", leaders.ravel() if team.count else np.zeros(1)),
    }
