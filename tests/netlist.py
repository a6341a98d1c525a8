"""A wired pack by nodal analysis of its whole netlist, integrated by SciPy. It shares no code with packloop."""

import numpy as np
from scipy.integrate import solve_ivp


def resistors(series, parallel, layout, link_ohm):
    """Each cell's (minus, plus) nodes, the links as (node, node, ohm), and the pack's plus node. Its minus is 0."""
    cells, links = {}, []
    new = iter(range(1, 10**6)).__next__

    def rail(start):  # a node for each branch, each a link further from `start`
        nodes = [new() for _ in range(parallel)]
        links.extend((a, b, link_ohm) for a, b in zip([start, *nodes], nodes, strict=False))
        return nodes

    if layout == "groups":
        below = 0
        for position in range(series):
            above = new()
            cells |= {position * parallel + branch: (below, node) for branch, node in enumerate(rail(above))}
            below = above
        return cells, links, below
    top = new()
    for branch, end in enumerate(rail(top)):
        below = 0
        for position in range(series):
            cells[position * parallel + branch] = below, (plus := end if position == series - 1 else new())
            if plus != end:
                links.append((plus, below := new(), link_ohm))
    return cells, links, top


class Netlist:
    """Linear in the cells' sources and the pack's current, so one inverse serves every instant."""

    def __init__(self, wiring, cell_ohm):
        cells, links, top = resistors(*(wiring[key] for key in ("series", "parallel", "layout", "interconnect_ohm")))
        branches = [(*cells[j], ohm) for j, ohm in enumerate(cell_ohm)] + links
        nodes = max(max(a, b) for a, b, _ in branches) + 1
        joins = np.zeros((len(branches), nodes))
        for row, (minus, plus, _) in enumerate(branches):
            joins[row, [minus, plus]] = -1, 1
        # The unknowns are the nodes' voltages and the branches' currents, so a link may have no resistance.
        joins, self.cells, self.top = joins[:, 1:], len(cell_ohm), top - 1
        self.ohm = np.array([ohm for *_, ohm in branches])
        self.inverse = np.linalg.inv(
            np.block([[np.zeros((nodes - 1, nodes - 1)), joins.T], [joins, np.diag(self.ohm)]])
        )
        self.nodes = nodes - 1

    def solve(self, source_V, pack_A):
        """The pack's voltage, and the current in each cell and then in each link."""
        given = np.zeros(len(self.inverse))
        given[self.top], given[self.nodes : self.nodes + self.cells] = pack_A, source_V
        found = self.inverse @ given
        return found[self.top], found[self.nodes :]

    def at_power(self, source_V, power_W, converter_ohm):
        open_V = self.solve(source_V, 0)[0]
        ohm = open_V - self.solve(source_V, 1)[0] + converter_ohm
        pack_A = 2 * power_W / (open_V + np.sqrt(open_V**2 - 4 * ohm * power_W))
        return pack_A, self.solve(source_V, pack_A)[1]


def integrate(wiring, cell, pack, stages):
    """The cells' SoCs after each of the (power, seconds) stages, and the heat of them all in Wh."""
    netlist, count = Netlist(wiring, pack["resistance_ohm"]), pack["cells"]
    pair_ohm, tau_s = (
        np.array([[pair[key]] for pair in cell["rc_pairs"]]) for key in ("resistance_ohm", "time_constant_s")
    )

    def rates(_, state, power_W):
        soc, pair_V = state[:count], state[count:-1].reshape(-1, count)
        source_V = np.interp(soc, cell["ocv_V"]["soc"], cell["ocv_V"]["values"]) - pair_V.sum(0)
        pack_A, branches_A = netlist.at_power(source_V, power_W, pack["converter_resistance_ohm"])
        cells_A = branches_A[:count]
        heat_W = (
            netlist.ohm @ branches_A**2 + pack["converter_resistance_ohm"] * pack_A**2 + (pair_V**2 / pair_ohm).sum()
        )
        return np.r_[
            -cells_A / 3600 / pack["capacity_Ah"], ((pair_ohm * cells_A - pair_V) / tau_s).ravel(), heat_W / 3600
        ]

    state, found = np.r_[pack["initial_soc"], np.zeros(count * len(tau_s) + 1)], []
    for power_W, seconds in stages:
        state = solve_ivp(rates, (0, seconds), state, "LSODA", args=(power_W,), rtol=1e-8, atol=1e-10).y[:, -1]
        found.append(state[:count])
    return np.array(found), state[-1]
