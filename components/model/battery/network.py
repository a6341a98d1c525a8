"""The currents in cells that are wired together. Compiled, and linear in the number of cells.

Each cell is a source behind a resistance. Cells in series add up, and cells side by side form a ladder, with one link
before each rung. A ladder is reduced from its far end, and its currents are then read off from the near one.
"""

from typing import NamedTuple

from ....protocols import Array
from ...support.compiling import leaf, routine

# A network is a table with a column for each cell. The first three rows are given. At the pack's current I, a cell
# then carries IDLE_A + SHARE·I. The last four rows are for working in.
CELL_V, CELL_OHM, JOINT, IDLE_A, SHARE, _RUNG_S, _RUNG_V, _BEYOND_S, _BEYOND_A, NETWORK_ROWS = range(10)
JOINED, BRIDGED, OPEN = range(3)  # a cell is in the circuit, or a wire stands in its place, or nothing does


class Wires(NamedTuple):
    series: int
    parallel: int
    strings: bool  # the branches are joined only at the ends, and not at every position
    link_ohm: float


@leaf
def _ladder(net: Array, first: int, rungs: int, link_ohm: float) -> tuple[float, float]:
    """Fill in the currents of the rungs from column `first`. Returns the ladder's source and its conductance.

    Voltages count from that of the strongest rung, so that a tiny resistance does not magnify their rounding.
    """
    strongest = first
    for j in range(first, first + rungs):
        strongest = j if net[_RUNG_S, j] > net[_RUNG_S, strongest] else strongest
    base_V, siemens, shorted_A = net[_RUNG_V, strongest], 0.0, 0.0
    for j in range(first + rungs - 1, first - 1, -1):
        siemens, shorted_A = siemens + net[_RUNG_S, j], shorted_A + net[_RUNG_S, j] * (net[_RUNG_V, j] - base_V)
        net[_BEYOND_S, j], net[_BEYOND_A, j] = siemens, shorted_A
        kept = 1 / (1 + siemens * link_ohm)
        siemens, shorted_A = kept * siemens, kept * shorted_A
    idle_A, share = 0.0, 1.0  # in the link before this rung
    for j in range(first, first + rungs):
        part = net[_RUNG_S, j] / net[_BEYOND_S, j] if net[_RUNG_S, j] > 0 else 0.0
        net[IDLE_A, j] = net[_RUNG_S, j] * (net[_RUNG_V, j] - base_V) + part * (idle_A - net[_BEYOND_A, j])
        net[SHARE, j] = part * share
        idle_A, share = idle_A - net[IDLE_A, j], share - net[SHARE, j]
    return (base_V + shorted_A / siemens if siemens > 0 else 0.0), siemens


@leaf
def _groups(wires: Wires, net: Array) -> tuple[float, float]:
    pack_V, pack_ohm, broken = 0.0, 0.0, False
    for first in range(0, net.shape[1], wires.parallel):
        bridged = False
        for j in range(first, first + wires.parallel):
            net[_RUNG_S, j] = 1 / net[CELL_OHM, j] if net[JOINT, j] == JOINED else 0.0
            net[_RUNG_V, j], bridged = net[CELL_V, j], bridged or net[JOINT, j] == BRIDGED
        group_V, siemens = _ladder(net, first, wires.parallel, wires.link_ohm)
        # A bridge would short a cell's neighbours, so it closes only once the whole group is out.
        pack_V, pack_ohm = pack_V + group_V, pack_ohm + (1 / siemens if siemens > 0 else wires.link_ohm)
        broken = broken or not (siemens > 0 or bridged)
    return (0.0, 0.0) if broken else (pack_V, pack_ohm)


@leaf
def _strings(wires: Wires, net: Array) -> tuple[float, float]:
    cells, parallel = net.shape[1], wires.parallel
    for branch in range(parallel):
        net[_RUNG_V, branch], net[_RUNG_S, branch], net[SHARE, branch] = 0.0, 0.0, 1.0
    for first in range(0, cells, parallel):  # for now, _RUNG_S is a resistance and SHARE says that the string is whole
        for branch in range(parallel):
            if net[JOINT, first + branch] == JOINED:
                net[_RUNG_V, branch] += net[CELL_V, first + branch]
                net[_RUNG_S, branch] += net[CELL_OHM, first + branch]
            elif net[JOINT, first + branch] == OPEN:
                net[SHARE, branch] = 0.0
    for branch in range(parallel):
        cells_ohm = net[_RUNG_S, branch]
        conducts = net[SHARE, branch] > 0 and cells_ohm > 0  # a string with no cell left is taken out
        net[_RUNG_S, branch] = 1 / (cells_ohm + (wires.series - 1) * wires.link_ohm) if conducts else 0.0
    pack_V, siemens = _ladder(net, 0, parallel, wires.link_ohm)
    for first in range(cells - parallel, -1, -parallel):
        for branch in range(parallel):
            joined = net[JOINT, first + branch] == JOINED
            net[IDLE_A, first + branch] = net[IDLE_A, branch] if joined else 0.0
            net[SHARE, first + branch] = net[SHARE, branch] if joined else 0.0
    return pack_V, 1 / siemens if siemens > 0 else 0.0


@routine
def solve_network(wires: Wires, net: Array) -> tuple[float, float]:
    """Fill in `IDLE_A` and `SHARE`. Returns the pack's source and resistance. The source of a broken pack is 0."""
    return _strings(wires, net) if wires.strings else _groups(wires, net)
