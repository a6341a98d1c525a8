"""The strongest rival to EnKI that we know: cell-level control as one convex QP a step, on PIQP.

It has EnKI's cost and weights. The heat and the power balance are linearised about the last solution, the curves are
held at the present SoC, and the distant limits are left out. It takes the cells' cooling to be alike, as in paper-200.
Only PIQP's update and solve are timed, and not the building of its matrices.
"""

import time

import numpy as np
import piqp
from scipy import sparse

from packloop.protocols import Plan


class ConvexPlanner:
    """The variables are the currents, each band's deviations, their nearest points inside it, and its mean's moves."""

    def __init__(self, pack, limits, problem):
        self.pack, self.limits, self.problem = pack, limits, problem
        self.current_A, self.started, self.solver = None, False, piqp.SparseSolver()
        settings = self.solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 1e-4  # IPOPT's tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = 1e-6

    def solve(self, soc, kelvin, demand_W):
        pack, limits, problem = self.pack, self.limits, self.problem
        cells, steps, step_s = pack.cells, len(demand_W), problem.steps_s[0]
        size, ocv_V, cell_ohm = cells * steps, pack.ocv_V(soc), pack.cell_resistance_ohm(soc)
        path_ohm, sign = cell_ohm + pack.converter_resistance_ohm, np.where(demand_W >= 0, 1, -1)[:, None]
        about_A = demand_W[:, None] / (cells * ocv_V) if self.current_A is None else self.current_A
        about_A = sign * np.maximum(abs(about_A), 1e-9)  # no entry may vanish, or the matrix changes its pattern

        def diagonal(values):
            return sparse.diags(np.broadcast_to(values, (steps, cells)).ravel())

        unit, before = sparse.eye(size), sparse.eye(size, k=-cells)
        total = sparse.kron(sparse.eye(steps), np.ones((1, cells)), "csc")
        kept = 1 - step_s / (pack.heat_capacity_J_per_K * pack.thermal_resistance_K_per_W).mean()
        soc_per_A = step_s / (3600 * pack.capacity_Ah * limits.soc_band)
        heat_per_A2 = step_s * cell_ohm / (pack.heat_capacity_J_per_K * limits.temperature_band_K)
        nothing = sparse.csc_matrix((steps, size))
        equations = [
            [diagonal(soc_per_A), unit - before, None, None, None, total.T, None],
            [diagonal(-2 * heat_per_A2 * about_A), None, None, unit - kept * before, None, None, total.T],
            [None, total, nothing, None, None, None, None],
            [None, None, None, total, nothing, None, None],
            [total @ diagonal(ocv_V - 2 * path_ohm * about_A), None, None, None, None, None, None],
        ]
        moves = np.stack((np.zeros((steps, cells)), -heat_per_A2 * about_A**2))
        moves[:, 0] += (soc - soc.mean()) / limits.soc_band, kept * (kelvin - kelvin.mean()) / limits.temperature_band_K
        right = np.concatenate((moves.ravel(), np.zeros(2 * steps), demand_W - (path_ohm * about_A**2).sum(axis=1)))

        loss, *_, soc_band, heat_band = problem.family_weights**2
        hinge, margin = sparse.kron([[1, -1], [-1, 1]], unit, "csc"), np.full(size, problem.band_margin)
        costs = diagonal(loss * path_ohm), soc_band * hinge, heat_band * hinge, sparse.csc_matrix((2 * steps,) * 2)
        free = np.concatenate((np.tile(np.concatenate((np.full(size, np.inf), margin)), 2), np.full(2 * steps, np.inf)))
        lowest_A, highest_A = (
            np.repeat(np.where(sign == side, end, 0), cells)
            for side, end in zip((-1, 1), limits.current_A, strict=True)
        )
        given = {"P": sparse.block_diag(costs, "csc"), "A": sparse.bmat(equations, "csc"), "b": right}
        given |= {"x_l": np.concatenate((lowest_A, -free)), "x_u": np.concatenate((highest_A, free))}

        started_s = time.perf_counter()
        (self.solver.update if self.started else self.solver.setup)(c=np.zeros(size + len(free)), **given)
        status, solve_s = self.solver.solve(), time.perf_counter() - started_s
        assert status == piqp.PIQP_SOLVED, status
        self.started, self.current_A = True, self.solver.result.x[:size].reshape(steps, cells).copy()
        power_W = abs(self.current_A[0]) * ocv_V
        return Plan(power_W / power_W.sum(), power_W / power_W.sum(), solve_s=solve_s)
