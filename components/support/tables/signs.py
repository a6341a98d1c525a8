"""Which rows of a cycler's file charge and which discharge, and so which sign its numbers have."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....protocols import Array
from .headers import words
from .options import Sign
from .table import Table, pc

_DISCHARGE = re.compile(r"dischar|\bd ?(ch|chg|chrg)\b|\bdis(ch|chg)?\b|\bentlad|放电")
_CHARGE = re.compile(r"\b(cc|cv|cccv|cp)?(charge|cha|chg|chrg|laden)\b|充电")
_MODE_COLUMN = r"mode|stat|step|type|command|action|operation|direction|phase|schritt|zustand|类型|状态|^(md)?$"
_CLEAR_SHARE = 0.8


class Directions(NamedTuple):
    of_rows: Array  # 1 in discharge, -1 in charge, and 0 at rest or where unknown
    witness: str


def directions_by_mode(table: Table) -> Directions | None:
    """From a column of step types, such as CC_DChg and Rest, or Maccor's C, D and R."""
    for column in table.named(table.of_kind("text"), _MODE_COLUMN):
        cells = pc.fill_null(pc.cast(table.columns[column], pa.string()), "")
        if len(set(table.sample(column))) > 20 or len(distinct := pc.unique(cells)) > 50:
            continue
        labels = [words(label) for label in distinct.to_pylist()]
        if table.named([column], r"^(state|md|mode)$") and all(len(label) <= 1 for label in labels):
            ways = [{"d": 1, "c": -1}.get(label, 0) for label in labels]
        else:
            ways = [1 if _DISCHARGE.search(label) else -1 if _CHARGE.search(label) else 0 for label in labels]
            if 1 in ways:  # alone, "charging" is a wallbox's word for a load
                ways = [way or -int(label == "charging") for way, label in zip(ways, labels, strict=True)]
        if any(ways):
            return Directions(np.array(ways, float)[pc.index_in(cells, distinct).to_numpy()], table.label(column))
    return None


def directions_by_voltage(flow: Array, voltage_V: Array, label: str) -> Directions | None:
    """A cell's voltage jumps up with a charging current, and then keeps rising. `flow` is a current or a power."""
    known = np.isfinite(flow) & np.isfinite(voltage_V)
    known_flow, voltage_V = flow[known], voltage_V[known]
    if len(known_flow) < 2:
        return None
    largest, steps, rises_V = np.abs(known_flow).max(), np.diff(known_flow), np.diff(voltage_V)
    jumps = np.abs(steps) > 0.1 * largest
    steady = ~jumps & (np.abs(known_flow[1:]) > 0.02 * largest)
    jump_votes = (steps * rises_V)[jumps]
    by_jumps, by_trend = _majority(jump_votes), _majority((np.sign(known_flow[1:]) * rises_V)[steady])
    # Between rows far apart a jump can hide the trend's own change, so a few jumps do not overrule the trend.
    way = by_jumps if np.count_nonzero(jump_votes) > 3 else np.sign(by_jumps + by_trend)
    return Directions(-way * np.sign(np.nan_to_num(flow)), label) if way else None


def _majority(votes: Array) -> float:
    return float(np.sign(votes.sum())) if abs(votes.sum()) > 0.6 * np.abs(votes).sum() else 0.0


def hides_both_directions(current_A: Array, voltage_V: Array) -> bool:
    """Whether a current that is never negative lifts the voltage in one stretch, and lowers it in another."""
    if current_A.min() < -0.02 * current_A.max():
        return False
    edges = np.flatnonzero(np.diff(current_A > 0.02 * current_A.max(), prepend=False, append=False))
    first, last = edges[::2], edges[1::2] - 1
    jumps_V, drifts_V = voltage_V[first] - voltage_V[np.maximum(first - 1, 0)], voltage_V[last] - voltage_V[first]
    lifts, lowers = (jumps_V > 0.005) & (drifts_V > 0.005), (jumps_V <= 0) & (drifts_V < -0.005)
    # By size, since a small current that starts while the cell recovers from a large one also seems to lift it.
    sizes = np.add.reduceat(current_A, first) if len(first) else np.empty(0)
    return bool(min(sizes[lifts].sum(), sizes[lowers].sum()) > 0.05 * sizes.sum())


def discharge_positive(table: Table, values: Array, given: Sign | None, directions: Directions | None) -> Array | None:
    """The values, positive in discharge, with a note of why. None where nothing settles their sign."""
    shown, witness = None, ""
    if directions:
        witness, votes = directions.witness, np.nan_to_num(values) * directions.of_rows
        agreeing, opposed = votes[votes > 0].sum(), -votes[votes < 0].sum()
        unsigned = np.nanmin(values) >= -0.02 * np.nanmax(values)
        if unsigned and min(agreeing, opposed) > 1e-4 * max(agreeing, opposed):
            table.notes.append(f"sign: the values have none, so {witness} tells charge from discharge")
            return np.where(directions.of_rows < 0, -values, values)
        if max(agreeing, opposed) > _CLEAR_SHARE * (agreeing + opposed):
            shown = "discharge_positive" if agreeing > opposed else "charge_positive"
    sign = given or shown
    if sign is None:
        return None
    why = f"as {witness} shows" if sign == shown else "as `sign` says"
    if shown and shown != sign:
        why += f", though {witness} shows the opposite"
    table.notes.append(f"sign: a {sign.partition('_')[0]} is positive in the file, {why}")
    return 0.0 - values if sign == "charge_positive" else values
