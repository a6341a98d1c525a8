"""Rainflow counting of each cell's SoC as it comes, by the four-point rule. Small swings leave a deep cycle whole."""

from typing import Any

import numpy as np

from ...protocols import Array
from ..support.compiling import kernel, leaf

_MOST_TURNS = 24
# A turning point is its SoC, the SoC moved until then, and the same weighted by its speed.
SOC, MOVED, WEIGHTED = range(3)
CELL, COUNT, FROM_SOC, TO_SOC, C_RATE = range(5)  # the columns of a found cycle


@leaf
def _note(found: Array, row: int, cell: int, count: float, turns: Array, first: int, last: int) -> None:
    """The swing that starts at the turn `first`, at the speed that the cell had from there until `last`."""
    moved = turns[last, cell, MOVED] - turns[first, cell, MOVED]
    found[row, CELL], found[row, COUNT] = cell, count
    found[row, FROM_SOC], found[row, TO_SOC] = turns[first, cell, SOC], turns[first + 1, cell, SOC]
    found[row, C_RATE] = (turns[last, cell, WEIGHTED] - turns[first, cell, WEIGHTED]) / moved if moved > 0 else 0.0


@leaf
def _move(turns: Array, cell: int, source: int, target: int) -> None:
    for part in range(3):
        turns[target, cell, part] = turns[source, cell, part]


@leaf
def _swing(turns: Array, cell: int, end: int) -> float:
    return turns[end, cell, SOC] - turns[end - 1, cell, SOC]


@kernel
def _close(turns: Array, tops: np.ndarray, soc: Array, steps_s: Array, found: Array) -> int:
    rows = 0
    for cell in range(len(tops)):
        top = tops[cell]
        for step in range(len(steps_s)):
            change = soc[step, cell] - turns[top, cell, SOC]
            if change == 0:
                continue
            if top == 0 or (change > 0) != (_swing(turns, cell, top) > 0):
                if top == _MOST_TURNS - 1:  # ever smaller swings: the oldest counts as half a cycle
                    _note(found, rows, cell, 0.5, turns, 0, 1)
                    rows, top = rows + 1, top - 1
                    for turn in range(top + 1):
                        _move(turns, cell, turn + 1, turn)
                _move(turns, cell, top, top + 1)
                top += 1
            turns[top, cell, SOC] = soc[step, cell]
            turns[top, cell, MOVED] += abs(change)
            turns[top, cell, WEIGHTED] += change * change * 3600 / steps_s[step]
            while top >= 3 and abs(_swing(turns, cell, top - 1)) <= min(
                abs(_swing(turns, cell, top - 2)), abs(_swing(turns, cell, top))
            ):
                _note(found, rows, cell, 1.0, turns, top - 2, top)
                _move(turns, cell, top, top - 2)
                rows, top = rows + 1, top - 2
        tops[cell] = top
    return rows


@kernel
def _open(turns: Array, tops: np.ndarray, found: Array) -> None:
    rows = 0
    for cell in range(len(tops)):
        for turn in range(tops[cell]):
            _note(found, rows, cell, 0.5, turns, turn, turn + 1)
            rows += 1


class Rainflow:
    def __init__(self, initial_soc: Array) -> None:
        self._turns, self._tops = np.zeros((_MOST_TURNS, len(initial_soc), 3)), np.zeros(len(initial_soc), np.int64)
        self._turns[0, :, SOC] = initial_soc

    def closed_cycles(self, soc: Array, steps_s: Array) -> Array:
        """Follow the SoC at the ends of these steps. Returns a row for each cycle that they complete."""
        found = np.empty((soc.size + self._tops.sum(), 5))
        return found[: _close(self._turns, self._tops, soc, steps_s, found)]

    def open_cycles(self) -> Array:
        """The swings that no later one has closed yet, as half cycles."""
        found = np.empty((self._tops.sum(), 5))
        _open(self._turns, self._tops, found)
        return found

    def restart(self, cell: int, soc: float) -> None:
        """Forget one cell's past."""
        self._tops[cell], self._turns[0, cell] = 0, (soc, 0.0, 0.0)

    def save_state(self) -> dict[str, Any]:
        return {"turns": self._turns[: self._tops.max() + 1], "tops": self._tops}

    def load_state(self, state: dict[str, Any]) -> None:
        self._turns[: len(state["turns"])], self._tops = state["turns"], state["tops"]
