"""Chooses a few cells to stand for a large pack. θ has so few numbers that they find it as well as all would.

A band or a limit is first passed by a cell at some extreme, so those cells are all kept, and each stands for itself.
The others are sorted into strata, which are finest in the tails, and each one that is picked stands for many.
The choice takes three passes over the pack. It depends only on the start, so there is no state to save.
"""

import numpy as np

from ...protocols import Array
from ..model.battery.cell import curve_at
from ..support.compiling import compiler, kernel, leaf
from .problem import Start

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and keep no beat with a pack's rows or racks
_PILOT_CELLS = 2048  # from which the edges of the strata are taken
_TAIL_EDGES = np.array([1, 4, 16, 64, 128, 192, 240, 252, 255]) / 256  # quantiles of the SoC and the temperature
_OHM_EDGES = np.array([1, 2, 3]) / 4
_TAILS, _OHMS = len(_TAIL_EDGES), len(_OHM_EDGES)
_STRATA = (_TAILS + 1) ** 2 * (_OHMS + 1)
_TRAITS = 7
_BLOCK = 256
_CELLS_AN_EXTREME = 80  # so that the 14 ends of the traits take at most a sixth of the sample


def sample_of(start: Start, size: int) -> Start:
    """The same start for at most `size` of its cells, whose `counts` say how many cells each stands for."""
    cells, pack = len(start.soc), start.pack
    if cells <= size:
        return start._replace(counts=np.ones(cells))
    pilot = (np.arange(_PILOT_CELLS) * _GOLDEN % 1 * cells).astype(np.int64)
    columns = (start.soc, start.temperature_K, pack.capacity_Ah, pack.resistance_ohm, pack.converter_resistance_ohm)
    columns = tuple(
        np.ascontiguousarray(each, float) for each in (*columns, pack.thermal_resistance_K_per_W, pack.ambient_K)
    )
    load = _typical_load(start, float(start.soc[pilot].mean()))
    of_pilot = np.sort(_traits_of(columns, load, pilot), axis=1)
    edges = [
        of_pilot[trait, (at * _PILOT_CELLS).astype(int)]
        for trait, at in enumerate((_TAIL_EDGES, _TAIL_EDGES, _OHM_EDGES))
    ]

    ends, strata, totals = _survey(columns, load, *edges, max(size // _CELLS_AN_EXTREME, 1))
    extremes = np.unique(ends)
    strata[extremes] = _STRATA
    others, counts = _pick(strata, size - len(extremes))
    rest = totals - _traits_of(columns, load, extremes).sum(axis=1)
    counts = _calibrated(counts, _traits_of(columns, load, others), rest, cells - len(extremes))

    chosen, counts = np.concatenate((extremes, others)), np.concatenate((np.ones(len(extremes)), counts))
    state = start.soc[chosen], start.temperature_K[chosen], start.demand_W
    return Start(*state, pack.select(chosen), start.limits, start.numbers[chosen], counts)


def _typical_load(start: Start, soc: float) -> tuple[float, float]:
    """A cell's mean current at the horizon's highest demand, and the slope of the OCV, in V for the whole SoC."""
    curve_V = start.pack.ocv_curve_V
    current_A = np.abs(start.demand_W).max() / (len(start.soc) * max(curve_at(curve_V, soc), 1e-9))
    return float(current_A), (curve_at(curve_V, soc + 0.01) - curve_at(curve_V, soc - 0.01)) / 0.02


@leaf
def _note_traits(columns: tuple, load: tuple[float, float], j: int, into: Array, place: int) -> None:
    """What makes cell j stand out. The last three tell how near it will come to a limit under load."""
    soc, kelvin, capacity_Ah, cell_ohm, converter_ohm, thermal_K_per_W, ambient_K = columns
    current_A, slope_V = load
    into[0, place], into[1, place] = soc[j], kelvin[j]
    into[2, place], into[3, place] = cell_ohm[j] + converter_ohm[j], capacity_Ah[j]
    into[4, place] = slope_V * soc[j] - cell_ohm[j] * current_A
    into[5, place] = slope_V * soc[j] + cell_ohm[j] * current_A
    into[6, place] = ambient_K[j] + cell_ohm[j] * current_A**2 * thermal_K_per_W[j]


@kernel
def _traits_of(columns: tuple, load: tuple[float, float], cells: np.ndarray) -> Array:
    traits = np.empty((_TRAITS, len(cells)))
    for place, j in enumerate(cells):
        _note_traits(columns, load, j, traits, place)
    return traits


@leaf
def _replace_least(values: Array, cells: np.ndarray, value: float, cell: int) -> None:
    """In a heap, whose least value comes first."""
    place = 0
    while 2 * place + 1 < len(values):
        child = 2 * place + 1
        if child + 1 < len(values) and values[child + 1] < values[child]:
            child += 1
        if values[child] >= value:
            break
        values[place], cells[place], place = values[child], cells[child], child
    values[place], cells[place] = value, cell


@leaf
def _level(value: float, edges: Array, count: int) -> int:
    level = 0
    for edge in range(count):  # a constant, so that this loop unrolls and the one around it vectorises
        level += value > edges[edge]
    return level


@compiler(fastmath={"reassoc"}, _nrt=False)
def _sum_and_outside(values: Array, low: float, high: float) -> tuple[float, int]:
    total, outside = 0.0, 0
    for place in range(np.uint64(len(values))):
        total += values[place]
        outside += (values[place] < low) | (values[place] > high)
    return total, outside


@kernel
def _survey(
    columns: tuple, load: tuple[float, float], soc_edges: Array, edges_K: Array, edges_ohm: Array, kept: int
) -> tuple[np.ndarray, np.ndarray, Array]:
    """The `kept` cells at either end of each trait, each cell's stratum, and each trait's sum."""
    cells = len(columns[0])
    heaps, ends = np.full((_TRAITS, 2, kept), -np.inf), np.zeros((_TRAITS, 2, kept), np.int64)
    strata, totals, traits = np.empty(cells, np.uint16), np.zeros(_TRAITS), np.empty((_TRAITS, _BLOCK))
    for first in range(0, cells, _BLOCK):
        start, length = np.uint64(first), np.uint64(min(_BLOCK, cells - first))
        for place in range(length):
            _note_traits(columns, load, start + place, traits, place)
        for place in range(length):
            tails = _level(traits[0, place], soc_edges, _TAILS) * (_TAILS + 1) + _level(
                traits[1, place], edges_K, _TAILS
            )
            strata[start + place] = tails * (_OHMS + 1) + _level(traits[2, place], edges_ohm, _OHMS)
        for trait in range(_TRAITS):
            total, outside = _sum_and_outside(traits[trait, :length], -heaps[trait, 0, 0], heaps[trait, 1, 0])
            totals[trait] += total
            for end in range(2 if outside else 0):
                heap, sign = heaps[trait, end], 2 * end - 1
                for place in range(length):
                    if sign * traits[trait, place] > heap[0]:
                        _replace_least(heap, ends[trait, end], sign * traits[trait, place], start + place)
    return ends, strata, totals


@kernel
def _pick(strata: np.ndarray, size: int) -> tuple[np.ndarray, Array]:
    """At most `size` cells, evenly spaced within each stratum, and how many cells each stands for."""
    members = np.zeros(_STRATA + 1, np.int64)
    for stratum in strata:
        members[stratum] += 1
    members[_STRATA] = 0  # the extremes
    # By the root of its size, a small stratum in a tail gets more than its share. None can give more than it has.
    due, roots = np.zeros(_STRATA + 1), np.sqrt(members)
    for _ in range(8):
        has_more = due < members
        due = np.minimum(due + has_more * roots * ((size - due.sum()) / max((has_more * roots).sum(), 1.0)), members)
    taken, owed = np.zeros(_STRATA + 1, np.int64), 0.5
    for stratum in range(_STRATA):
        owed += due[stratum]
        taken[stratum] = min(int(owed), members[stratum])
        owed -= taken[stratum]

    gaps = members / np.maximum(taken, 1)
    places = gaps * (np.arange(_STRATA + 1) * _GOLDEN % 1)  # of each stratum's next pick, among its members
    to_skip = np.where(taken > 0, places.astype(np.int64), len(strata))
    chosen, counts, found = np.empty(taken.sum(), np.int64), np.empty(taken.sum()), 0
    for j, stratum in enumerate(strata):
        to_skip[stratum] -= 1
        if to_skip[stratum] < 0 and found < len(chosen):
            # A stratum that is due less than one pick stands in for those like it that got none.
            chosen[found], counts[found] = j, gaps[stratum] / min(due[stratum], 1.0)
            to_skip[stratum] = int(places[stratum] + gaps[stratum]) - int(places[stratum]) - 1
            places[stratum], found = places[stratum] + gaps[stratum], found + 1
    return chosen[:found], counts[:found]


def _calibrated(counts: Array, traits: Array, totals: Array, cells: int) -> Array:
    """The nearest counts that add up to `cells`, and give each trait the pack's own sum.

    A band is measured from the pack's mean, so an error in the sample's mean would move its edges.
    """
    counts, means = counts * (cells / counts.sum()), totals / cells
    centre = traits @ counts / cells
    # The floor keeps a trait that is the same in all cells from being scaled up from its rounding errors.
    scale = traits.std(axis=1) + 1e-6 * np.abs(centre) + 1e-300
    spreads = (traits - centre[:, None]) / scale[:, None]
    covariance = (spreads * counts) @ spreads.T / cells + 1e-4 * np.eye(len(traits))
    counts = counts * np.maximum(1 + np.linalg.solve(covariance, (means - centre) / scale) @ spreads, 0.1)
    return counts * (cells / counts.sum())
