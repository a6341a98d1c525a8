"""The paper's benchmark: every cell's current free at every step, on CasADi and IPOPT.

It has EnKI's model, cost and weights. Multiple shooting keeps it sparse, it is built once, and each
solve starts from the last one's primal and dual solution.
"""

from typing import Any

import casadi
import numpy as np

from ...protocols import Array
from .compiled import fit_curves
from .enki import SolveError
from .problem import Problem, State

_COMMON = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-4, "ipopt.max_iter": 300}
_WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-4,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}


def _hinge_squares(violation: Any) -> Any:
    """Σ max(0, x)². This is what a slack with a quadratic cost comes to, without its variable and rows."""
    return casadi.sumsqr(casadi.fmax(violation, 0))


def _formulate(problem: Problem) -> dict[str, Any]:
    pack, limits, scales = problem.pack, problem.limits, problem.violation_scales
    cells, steps = pack.cells, len(problem.steps_s)
    # The states are changes from the start, counted in bands, so that all variables are of order 1.
    currents, soc_moves, heat_moves = (casadi.SX.sym(name, cells, steps) for name in ("i", "q", "T"))  # pyright: ignore
    means = casadi.SX.sym("mean", 2, steps)  # pyright: ignore
    given = casadi.SX.sym("given", cells, 9)  # pyright: ignore
    demands_W = casadi.SX.sym("P", steps)  # pyright: ignore
    start_soc, start_K, serving, u0, u1, u2, r0, r1, r2 = casadi.horzsplit(given)

    cost, equations, soc, kelvin = 0, [], start_soc, start_K
    for k, (step_s, weights) in enumerate(zip(problem.steps_s, problem.row_weights, strict=True)):
        moved, current_A = soc - start_soc, currents[:, k]
        ocv_V, cell_ohm = u0 + moved * (u1 + moved * u2), r0 + moved * (r1 + moved * r2)
        loss_W = casadi.dot(cell_ohm + pack.converter_resistance_ohm, current_A**2)
        cooling_W = (kelvin - pack.ambient_K) / pack.thermal_resistance_K_per_W
        next_soc = soc - step_s * current_A / (3600 * pack.capacity_Ah)
        next_K = kelvin + step_s * (cell_ohm * current_A**2 - cooling_W) / pack.heat_capacity_J_per_K
        soc, kelvin = start_soc + soc_moves[:, k] * scales[4], start_K + heat_moves[:, k] * scales[5]
        # The means are variables too: written out, each would couple every cell to every other.
        soc_bands = (soc - start_soc[0]) / scales[4] - means[0, k]
        heat_bands = (kelvin - start_K[0]) / scales[5] - means[1, k]
        equations += [
            (next_soc - soc) / scales[4],
            (next_K - kelvin) / scales[5],
            casadi.dot(serving, soc_bands),
            casadi.dot(serving, heat_bands),
            casadi.dot(ocv_V, current_A) - loss_W - demands_W[k],
        ]
        violations = {
            1: casadi.fmax(limits.soc[0] - soc, soc - limits.soc[1]) / scales[0],
            2: casadi.fmax(limits.temperature_K[0] - kelvin, kelvin - limits.temperature_K[1]) / scales[1],
            4: (casadi.fabs(ocv_V - cell_ohm * current_A - sum(limits.voltage_V) / 2) / scales[3] - 0.5),
            5: casadi.fabs(soc_bands) - problem.band_margin,
            6: casadi.fabs(heat_bands) - problem.band_margin,
        }
        cost += 0.5 * weights[0] ** 2 * loss_W
        cost += sum(0.5 * weights[row] ** 2 * _hinge_squares(serving * x) for row, x in violations.items())
    return {
        "x": casadi.veccat(currents, soc_moves, heat_moves, means),
        "p": casadi.veccat(given, demands_W),
        "f": cost,
        "g": casadi.vertcat(*equations),
    }


class CellLevel:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ipopt = casadi.nlpsol("cell_level", "ipopt", _formulate(problem), _COMMON | _WARM)
        self.last: dict[str, Array] = {}  # the solution that the next solve starts from
        self.cost = float("nan")

    def solve(self, state: State) -> tuple[Array, Array, int]:
        """The shares in discharge and in charge, and IPOPT's iterations."""
        problem, pack = self._problem, self._problem.pack
        cells, steps = pack.cells, len(problem.steps_s)
        given = np.zeros((9, cells))
        given[0], given[1] = state.soc.mean(), state.temperature_K.mean()
        given[0, state.serving], given[1, state.serving] = state.soc, state.temperature_K
        given[2, state.serving] = 1
        fit_curves(pack, given[0], state.demand_W * problem.steps_s, given[3:])

        # The controller cannot move charge from cell to cell, so currents take the demand's sign here too.
        discharging = (state.demand_W >= 0)[:, None]
        low_A = np.where(discharging, 0, problem.limits.current_A[0]) * given[2]
        high_A = np.where(discharging, problem.limits.current_A[1], 0) * given[2]
        unbounded = np.full(2 * (cells + 1) * steps, np.inf)
        equal_A = state.demand_W[:, None] / (given[3] * len(state.soc))
        result = self._ipopt(
            **(self.last or {"x0": np.concatenate((equal_A.ravel(), np.zeros_like(unbounded)))}),
            p=np.concatenate((given.ravel(), state.demand_W)),
            lbx=np.concatenate((low_A.ravel(), -unbounded)),
            ubx=np.concatenate((high_A.ravel(), unbounded)),
            lbg=0,
            ubg=0,
        )
        stats = self._ipopt.stats()
        if not stats["success"]:
            self.last = {}
            raise SolveError(f"IPOPT ended with {stats['return_status']}")
        self.last = {f"{name}0": np.array(result[name]) for name in ("x", "lam_x", "lam_g")}
        self.cost = float(result["f"])

        powers_W = np.abs(np.array(result["x"][: cells * steps]).reshape(steps, cells) * given[3])[:, state.serving]

        def shares(sign: float) -> Array:
            """From the first step in this direction, or equal when the horizon has none."""
            found = np.flatnonzero(sign * state.demand_W > 0)
            power_W = powers_W[found[0]] + 1e-12 if len(found) else np.ones(len(state.soc))
            return power_W / power_W.sum()

        return shares(1.0), shares(-1.0), stats["iter_count"]
