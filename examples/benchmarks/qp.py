"""Solve the quadratic programs of closed loops by momentctl's solver and by the HPIPM that ships with CasADi.

python examples/benchmarks/qp.py [--quick]

Both get the program in stages. In HPIPM's favour, only its own solve is timed, limits on single inputs are bounds, and
rows that cannot be reached are left out. Its rows are hard, which spares it a slack for each.
"""

import sys
from time import perf_counter
from unittest.mock import patch

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

# As in solver.c, a row with a larger value is left out.
FAR = 1e3


def rows_of(program, stage):
    """Return the rows of one stage of `program` in z, the constraints first."""
    rows = np.zeros((program.row_count, program.states + program.inputs))
    scattered = len(program.starts) - 1
    rows[program.order[:scattered].repeat(np.diff(program.starts)), program.columns] = program.sparse[stage]
    rows[program.order[scattered:]] = program.dense[stage, :, : rows.shape[1]]
    return rows


def stages_of(program):
    """Yield the Hessian, the gradient, the constraints' matrix and the transition of each stage, in its z."""
    n = program.states
    size = n + program.inputs
    padded = -(-n // 8) * 8
    for k in range(program.stages):
        rows = rows_of(program, k)
        squares = rows[program.constraints :]
        hessian = squares.T * program.stiffness[k, program.constraints :] @ squares
        hessian += np.diag(program.damping)
        transition = program.transitions.ravel()[k * program.transition_stride :][: size * padded].reshape(size, -1)
        yield hessian, program.linear[k, :size], rows[: program.constraints], transition[:, :n].T


def condensed(program):
    """Return the Hessian and the gradient in the flat inputs, and the matrix of the constraints."""
    m = program.inputs
    count = program.stages * m
    hessian = np.zeros((count, count))
    gradient = np.zeros(count)
    state = np.zeros((program.states, count))
    matrices = []
    for k, (own, linear, rows, transition) in enumerate(stages_of(program)):
        z = np.vstack([state, np.eye(m, count, k * m)])
        hessian += z.T @ own @ z
        gradient += linear @ z
        matrices.append(rows @ z)
        state = transition @ z
    return hessian, gradient, np.vstack(matrices)


def by_hpipm(program):
    """Return the least objective, or NaN if HPIPM finds none, and the seconds that its solver took."""
    n, m, count = program.states, program.inputs, program.stages
    size = n + m
    stages = list(stages_of(program))
    total = count * size + n
    lower, upper = np.full((2, total), [[-1e3], [1e3]])
    lower[:n] = upper[:n] = 0
    blocks, filled, least, most, general = [], [], [], [], []
    for k, (_, _, rows, transition) in enumerate(stages):
        values = program.values[k]
        single = (np.count_nonzero(rows, axis=1) == 1) & ~rows[:, :n].any(axis=1)
        for row, value in zip(rows[single], values[single], strict=True):
            (j,) = row.nonzero()[0]
            side, tighter = (lower, max) if row[j] > 0 else (upper, min)
            side[k * size + j] = tighter(side[k * size + j], -value / row[j])
        kept = ~single & (values < FAR)
        block = np.zeros((2, n + kept.sum(), total))
        block[0, :, k * size : (k + 1) * size] = np.vstack([transition, rows[kept]])
        block[1, :, k * size : (k + 1) * size] = 1
        block[:, :n, (k + 1) * size : (k + 1) * size + n] = -np.eye(n)
        blocks.append(block[0])
        filled.append(block[1])
        least += [0] * n + list(-values[kept])
        most += [0] * n + [1e6] * kept.sum()
        general.append(int(kept.sum()))
    hessian = block_diag(*(stage[0] for stage in stages), np.zeros((n, n)))
    gradient = np.concatenate([*(stage[1] for stage in stages), np.zeros(n)])
    patterns = {"h": block_diag(*[np.ones((size, size))] * count, np.eye(n)), "a": np.vstack(filled)}
    patterns = {name: ca.sparsify(ca.DM(pattern)).sparsity() for name, pattern in patterns.items()}
    shape = {"N": count, "nx": [n] * (count + 1), "nu": [m] * count + [0], "ng": [*general, 0]}
    options = {"error_on_fail": False, "hpipm": {"mode": "speed", "iter_max": 40, "res_g_max": 1e-5, "res_m_max": 1e-6}}
    solver = ca.conic("qp", "hpipm", patterns, shape | options)
    matrices = {
        "h": ca.project(ca.DM(hessian), patterns["h"]),
        "a": ca.project(ca.DM(np.vstack(blocks)), patterns["a"]),
    }
    step = solver(**matrices, g=gradient, lba=least, uba=most, lbx=lower, ubx=upper)["x"].full().ravel()
    statistics = solver.stats()
    return step @ hessian @ step / 2 + gradient @ step if statistics["success"] else np.nan, statistics["t_wall_solver"]


def compare(case, size):
    """Run `case`, and return for the last program of each step our time, HPIPM's, and both objectives."""
    found = []
    step = steps.TimedMPC.step

    def step_and_race(mpc, *arguments, **options):
        result = step(mpc, *arguments, **options)
        program = mpc._decide.struct.solver.subproblem.program
        solve = mpc._decide._library.function("solve_program", int)
        began = perf_counter()
        solve(program)
        ours = perf_counter() - began
        objective, seconds = by_hpipm(program)
        found.append([ours, seconds, program.objective, objective])
        return result

    with patch.object(steps.TimedMPC, "step", step_and_race):
        steps.CASES[case](size)
    return np.transpose(found)


if __name__ == "__main__":
    import steps

    quick = "--quick" in sys.argv
    size = steps.SMALL if quick else steps.Size(agents=300)
    print("| Case | Programs | Ours: median, worst | HPIPM | HPIPM fails | Objectives differ by, in units of cost |")
    print("| --- " * 6 + "|")
    for case in ["detour"] if quick else ["detour", "followed", "pen"]:
        *times, ours, theirs = compare(case, size)
        cells = [f"{1e3 * np.median(each):.2g}, {1e3 * each.max():.3g} ms" for each in times]
        difference = np.nanmedian(np.abs(ours - theirs))
        print(
            f"| {case} | {len(ours)} | {' | '.join(cells)} | {np.isnan(theirs).sum()} | {difference:.0e} |", flush=True
        )
