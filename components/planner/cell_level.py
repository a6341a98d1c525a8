"""The paper's benchmark: every cell's current free at every step, on CasADi and IPOPT.

It has EnKI's model, cost and weights. Multiple shooting keeps it sparse, it is built once, and each
solve starts from the last one's primal and dual solution.
"""

from typing import Any

import casadi
import numpy as np

from ...protocols import Array, Pack
from .policy import SolveError
from .present import fit_over_horizon, horizon_of
from .problem import Problem, Start

_GIVEN = 14  # numbers for each cell: its state, its parameters and its parabolas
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


def _units(problem: Problem) -> tuple[float, float]:
    """The current and the power that IPOPT counts in. They are 1 A and 1 W for the paper's cell, and scale."""
    unit_A = problem.violation_scales[2] / 5
    return unit_A, unit_A * problem.violation_scales[3] / 1.7


def _formulate(problem: Problem, cells: int) -> dict[str, Any]:
    scales, steps, (unit_A, unit_W) = problem.violation_scales, len(problem.steps_s), _units(problem)
    symbols: Any = casadi.SX.sym
    # The states are changes from the start, counted in bands, so that all variables are of order 1.
    currents, soc_moves, heat_moves = (symbols(name, cells, steps) for name in ("i", "q", "T"))
    means, demands_W = symbols("mean", 2, steps), symbols("P", steps)
    given, bounds = symbols("given", cells, _GIVEN), symbols("limits", 2, 4)
    start_soc, start_K, serving, converter_ohm, soc_per_As, K_per_J, lag_s, ambient_K, *fits = casadi.horzsplit(given)
    u0, u1, u2, r0, r1, r2 = fits

    cost, equations, soc, kelvin = 0, [], start_soc, start_K
    for k, (step_s, weights) in enumerate(zip(problem.steps_s, problem.row_weights(), strict=True)):
        moved, current_A = soc - start_soc, unit_A * currents[:, k]
        ocv_V, cell_ohm = u0 + moved * (u1 + moved * u2), r0 + moved * (r1 + moved * r2)
        loss_W = casadi.dot(cell_ohm + converter_ohm, current_A**2)
        next_soc = soc - step_s * current_A * soc_per_As
        next_K = kelvin + casadi.fmin(step_s, lag_s) * (
            cell_ohm * current_A**2 * K_per_J - (kelvin - ambient_K) / lag_s
        )
        soc, kelvin = start_soc + soc_moves[:, k] * scales[4], start_K + heat_moves[:, k] * scales[5]
        # The means are variables too: written out, each would couple every cell to every other.
        soc_bands = (soc - start_soc[0]) / scales[4] - means[0, k]
        heat_bands = (kelvin - start_K[0]) / scales[5] - means[1, k]
        equations += [
            (next_soc - soc) / scales[4],
            (next_K - kelvin) / scales[5],
            casadi.dot(serving, soc_bands),
            casadi.dot(serving, heat_bands),
            (casadi.dot(ocv_V, current_A) - loss_W - demands_W[k]) / unit_W,
        ]
        violations = {
            row: casadi.fmax(bounds[0, place] - value, value - bounds[1, place]) / scales[row - 1]
            for place, (row, value) in enumerate({1: soc, 2: kelvin, 4: ocv_V - cell_ohm * current_A}.items())
        }
        violations |= {5: casadi.fabs(soc_bands) - bounds[0, 3], 6: casadi.fabs(heat_bands) - bounds[1, 3]}
        cost += 0.5 * weights[0] ** 2 * loss_W
        cost += sum(0.5 * weights[row] ** 2 * _hinge_squares(serving * x) for row, x in violations.items())
    return {
        "x": casadi.veccat(currents, soc_moves, heat_moves, means),
        "p": casadi.veccat(given, bounds, demands_W),
        "f": cost,
        "g": casadi.vertcat(*equations),
    }


class CellLevel:
    def __init__(self, problem: Problem, pack: Pack) -> None:
        self._problem, self._cells = problem, pack.cells
        self._ipopt = casadi.nlpsol("cell_level", "ipopt", _formulate(problem, pack.cells), _COMMON | _WARM)
        self._last: dict[str, Array] = {}  # the solution that the next solve starts from
        self.cost = float("nan")

    def solve(self, start: Start) -> tuple[Array, Array, int]:
        """The shares in discharge and in charge, and IPOPT's iterations."""
        problem, limits, cells, steps = self._problem, start.limits, self._cells, len(self._problem.steps_s)
        given, serving, unit_A = self._given(start), start.numbers.astype(int), _units(problem)[0]
        in_service, ocv_V = given[2], given[-6]
        # The controller cannot move charge from cell to cell, so currents take the demand's sign here too.
        discharging = (start.demand_W >= 0)[:, None]
        lowest = np.where(discharging, 0, limits.current_A[0] / unit_A) * in_service
        highest = np.where(discharging, limits.current_A[1] / unit_A, 0) * in_service
        unbounded = np.full(2 * (cells + 1) * steps, np.inf)
        equal = start.demand_W[:, None] / (ocv_V * len(start.soc) * unit_A)
        bounds = limits.soc, limits.temperature_K, limits.voltage_V, problem.band_edges(limits)
        result = self._ipopt(
            **(self._last or {"x0": np.concatenate((equal.ravel(), np.zeros_like(unbounded)))}),
            p=np.concatenate((given.ravel(), *bounds, start.demand_W)),
            lbx=np.concatenate((lowest.ravel(), -unbounded)),
            ubx=np.concatenate((highest.ravel(), unbounded)),
            lbg=0,
            ubg=0,
        )
        stats = self._ipopt.stats()
        if not stats["success"]:
            self._last = {}
            raise SolveError(f"IPOPT ended with {stats['return_status']}")
        self._last = {f"{name}0": np.array(result[name]) for name in ("x", "lam_x", "lam_g")}
        self.cost = float(result["f"])
        powers = np.abs(self._last["x0"][: cells * steps].reshape(steps, cells) * ocv_V)[:, serving]

        def shares(sign: float) -> Array:
            """From the first step in this direction, or equal when the horizon has none."""
            found = np.flatnonzero(sign * start.demand_W > 0)
            power = powers[found[0]] + 1e-12 if len(found) else np.ones(len(start.soc))
            return power / power.sum()

        return shares(1.0), shares(-1.0), stats["iter_count"]

    def save_state(self) -> dict[str, Any]:
        return dict(self._last)

    def load_state(self, state: dict[str, Any]) -> None:
        self._last = dict(state)

    def _given(self, start: Start) -> Array:
        """A column for each cell. One that is bypassed stands in as the mean of the others, and counts for nothing."""
        pack, fits = start.pack, np.empty((6, len(start.soc)))
        fit_over_horizon(*horizon_of(self._problem, start), fits)
        state = start.soc, start.temperature_K, np.ones(pack.cells)
        electrical = pack.converter_resistance_ohm, 1 / (3600 * pack.capacity_Ah)
        heat_J_per_K = pack.heat_capacity_J_per_K
        thermal = 1 / heat_J_per_K, heat_J_per_K * pack.thermal_resistance_K_per_W, pack.ambient_K
        known = np.vstack((*state, *electrical, *thermal, fits))
        given = np.repeat(known.mean(axis=1, keepdims=True), self._cells, axis=1)
        given[2] = 0
        given[:, start.numbers.astype(int)] = known
        return given
