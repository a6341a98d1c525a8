"""A cell's inner states, as one block whose rows mean nothing outside this file. Compiled.

Each row is a voltage that is taken off the OCV, and that moves towards `ohm·i + offset_V` as a first-order lag. The RC
pairs come first, and then the pack's further elements. A new element is a file like `hysteresis.py`, with a line in
`_lag_at` and a key in `CellType`. A block has a column for each cell, and so has `factors`, which scales each `ohm`.
"""

from ....protocols import Array, Pack
from ....protocols.system import ELEMENT_NUMBERS
from ...support.compiling import leaf
from . import hysteresis
from .cell import curve_at, pair_at, pair_count, soc_change, step_pair

_hysteresis_lag = leaf(hysteresis.lag)


@leaf
def _lag_at(pack: Pack, row: int, j: int, soc: float, kelvin: float, amperes: float) -> tuple[float, float, float]:
    """One row's resistance in Ω, offset in V and time constant in s."""
    if not len(pack.elements) or row < pair_count(pack):
        ohm, time_constant_s = pair_at(pack, row, soc, kelvin)
        return ohm, 0.0, time_constant_s
    size = ELEMENT_NUMBERS + len(pack.ocv_curve_V)
    start = (row - pair_count(pack)) * size
    numbers, curve = (
        pack.elements[start : start + ELEMENT_NUMBERS],
        pack.elements[start + ELEMENT_NUMBERS : start + size],
    )
    if numbers[0] == hysteresis.KIND:
        return _hysteresis_lag(numbers, curve_at(curve, soc), soc_change(amperes, pack.capacity_Ah[j], 1.0))
    return 0.0, 0.0, 1.0


def most_at_rest_V(pack: Pack) -> float:
    """How far the inner states can keep a cell from its OCV, however long it rests."""
    curves_V = pack.elements.reshape(-1, ELEMENT_NUMBERS + len(pack.ocv_curve_V))[:, ELEMENT_NUMBERS:]
    return float(curves_V.sum(axis=0).max())


@leaf
def less_inner(volts: float, inner_V: Array, j: int) -> float:
    """A voltage less all that the inner states of cell `j` now take off it."""
    for row in range(len(inner_V)):
        volts -= inner_V[row, j]
    return volts


@leaf
def step_inner(
    pack: Pack, inner_V: Array, factors: Array, j: int, soc: float, kelvin: float, amperes: float, step_s: float
) -> float:
    """Hold a current, and move the states of cell `j` on. Returns the mean of what they take off the OCV."""
    total_V = 0.0
    for row in range(len(inner_V)):
        ohm, offset_V, time_constant_s = _lag_at(pack, row, j, soc, kelvin, amperes)
        settled_V = ohm * factors[row, j] * amperes + offset_V
        inner_V[row, j], mean_V = step_pair(inner_V[row, j], settled_V, time_constant_s, step_s)
        total_V += mean_V
    return total_V


@leaf
def follow_inner(pack: Pack, inner_V: Array, j: int, soc: float, kelvin: float, amperes: float, step_s: float) -> None:
    """As `step_inner`, for an observer, who has only the model and the measured current. The step may be 0."""
    for row in range(len(inner_V)):
        ohm, offset_V, time_constant_s = _lag_at(pack, row, j, soc, kelvin, amperes)
        inner_V[row, j] = step_pair(inner_V[row, j], ohm * amperes + offset_V, time_constant_s, step_s)[0]


@leaf
def held(
    pack: Pack,
    inner_V: Array,
    factors: Array,
    j: int,
    soc: float,
    kelvin: float,
    amperes: float,
    hold_s: float,
    at_end: bool,
    source_V: float,
    cell_ohm: float,
) -> tuple[float, float]:
    """A source and a resistance, with the inner states added, for a current near `amperes` that is held.

    They give the mean voltage over the hold, or that at its end.
    """
    for row in range(len(inner_V)):
        ohm, offset_V, time_constant_s = _lag_at(pack, row, j, soc, kelvin, amperes)
        end, mean = step_pair(1.0, 0.0, time_constant_s, max(hold_s, 1e-12))
        left = end if at_end else mean  # of the row's present voltage
        source_V -= left * inner_V[row, j] + (1 - left) * offset_V
        cell_ohm += (1 - left) * ohm * factors[row, j]
    return source_V, cell_ohm


@leaf
def worst_sag_V(
    pack: Pack,
    inner_V: Array,
    factors: Array,
    j: int,
    near: tuple[float, float],
    far: tuple[float, float],
    sign: float,
    drive: tuple[float, float, float, float],
) -> tuple[float, float]:
    """The most that the inner states can sag in this direction, and in either, between two SoCs and temperatures.

    `drive` is the size of a current and its duration, and then those of a second one.
    """
    sag_V = swing_V = 0.0
    most_A = max(drive[0], drive[2])
    for row in range(len(inner_V)):
        near_ohm, near_V, near_s = _lag_at(pack, row, j, near[0], near[1], most_A)
        far_ohm, far_V, far_s = _lag_at(pack, row, j, far[0], far[1], most_A)
        ohm, offset_V = max(near_ohm, far_ohm) * factors[row, j], max(near_V, far_V)
        row_V, time_constant_s = sign * inner_V[row, j], min(near_s, far_s)
        for amperes, held_s in ((drive[0], drive[1]), (drive[2], drive[3])):
            row_V += max(ohm * amperes + offset_V - row_V, 0.0) * min(held_s / time_constant_s, 1.0)
        sag_V, swing_V = sag_V + row_V, swing_V + max(row_V, abs(inner_V[row, j]))
    return sag_V, swing_V
