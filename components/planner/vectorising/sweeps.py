"""Divides a stage into sweeps over the cells, and decides what a sweep keeps for later ones.

A sum must be complete before anything can use it, so a stage may take several sweeps. What a later sweep needs again
is kept in a row of the work if the pack fits in the cache. Otherwise memory is slower than arithmetic, and it is
worked out again. Either way the bits are the same.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .tracing import REDUCTIONS, Stage, Value, as_value, in_order, in_work

Writes = tuple[tuple[Value, Value], ...]
"""Pairs of a place and its value."""

_WORTH_KEEPING = 6  # operations, against the store and the load that replace them
_DIVISION = 4  # operations that take as long as one
_ADDING = ("add", "subtract", "negative", "same", "sum")
_MASKS = ("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not")
_NEVER_KEPT = ("negative", "same", *_MASKS)


class Sweep(NamedTuple):
    sums: tuple[Value, ...]
    writes: Writes
    fused: frozenset[Value]  # the products that only a sum takes. Each is rounded once, together with that sum
    reads: Writes = ()  # what an earlier sweep has kept


class Schedule(NamedTuple):
    """A stage as it runs: its sweeps, and then its writes for the whole pack."""

    sweeps: tuple[Sweep, ...]
    writes: Writes
    again: Value


def schedule(stage: Stage) -> Schedule:
    """With nothing kept. The cells' rows are written in the last sweep, since the others may still read them."""
    writes, again = [(place, as_value(value)) for place, value in stage.writes.items()], as_value(stage.again)
    of_cells = tuple(each for each in writes if each[0].per_cell)
    sums = [each for each in in_order([again, *(value for _, value in writes)]) if each.operation in REDUCTIONS]
    count = max([each.sweeps for each in sums] + [value.sweeps + 1 for _, value in of_cells], default=0)
    sweeps = tuple(
        _sweep(tuple(each for each in sums if each.sweeps == number), of_cells if number == count else ())
        for number in range(1, count + 1)
    )
    return Schedule(sweeps, tuple(each for each in writes if not each[0].per_cell), again)


def _sweep(sums: tuple[Value, ...], writes: Writes) -> Sweep:
    sweep = Sweep(sums, writes, frozenset())
    earlier = {each for each in in_order(roots_of(sweep)) if not each.per_cell}
    takers = [*sums, *in_order(roots_of(sweep), earlier)]
    uses = Counter([value for _, value in writes] + [each for taker in takers for each in taker.inputs])
    added = (each for taker in takers if taker.operation in _ADDING for each in taker.inputs if each.per_cell)
    return sweep._replace(fused=frozenset(each for each in added if each.operation == "multiply" and uses[each] == 1))


def roots_of(sweep: Sweep) -> list[Value]:
    return [each.inputs[0] for each in sweep.sums] + [value for _, value in sweep.writes]


def keeping(turns: Sequence[Sequence[Schedule]], rows: range) -> list[Schedule]:
    """The same stages, of which the first keeps values in these rows of the work, for itself and for the others.

    `turns` has the stages in the order in which they run. At most one stage of a turn runs, and the first always does.
    """
    stages = [stage for turn in turns for stage in turn]
    keeper = _Keeper(rows)
    reads = []
    for turn in turns:
        reads += [keeper.reads_of(sweep, stage is stages[0]) for stage in turn for sweep in stage.sweeps]
        keeper.written |= {place for stage in turn for part in (*stage.sweeps, stage) for place, _ in part.writes}
    found = iter(reads)

    def with_rows(sweep: Sweep) -> Sweep:
        return sweep._replace(writes=keeper.writes_of(sweep) + sweep.writes, reads=next(found))

    return [stage._replace(sweeps=tuple(map(with_rows, stage.sweeps))) for stage in stages]


class _Keeper:
    def __init__(self, rows: range) -> None:
        self.written: set[Value] = set()  # the places that earlier stages have changed
        self._rows = rows
        self._homes: dict[Value, Sweep] = {}  # the sweep of the first stage that works a value out
        self._places: dict[Value, Value] = {}

    def reads_of(self, sweep: Sweep, may_keep: bool) -> Writes:
        waiting, worked_out, read = roots_of(sweep), {}, {}
        while waiting:
            if not (value := waiting.pop()).per_cell or value in worked_out or value in read:
                continue
            if self._is_worth_a_row(value) and self._is_the_same_in(sweep, value):
                read[value] = self._places.setdefault(value, in_work(self._rows.start + len(self._places)))
            else:
                worked_out[value] = sweep
                waiting += value.inputs
        if may_keep:
            self._homes = worked_out | self._homes
        return tuple((place, value) for value, place in read.items())

    def writes_of(self, sweep: Sweep) -> Writes:
        return tuple((place, value) for value, place in self._places.items() if self._homes[value] is sweep)

    def _is_worth_a_row(self, value: Value) -> bool:
        if value in self._places:
            return True
        if value not in self._homes or value.operation in _NEVER_KEPT or len(self._places) == len(self._rows):
            return False
        waiting, seen = [value], set()
        while waiting:
            if (each := waiting.pop()).per_cell and each not in seen:
                seen.add(each)
                waiting += () if each in self._places else each.inputs
        divisions = sum(each.operation == "divide" and each not in self._places for each in seen)
        return len(seen) + (_DIVISION - 1) * divisions >= _WORTH_KEEPING

    def _is_the_same_in(self, sweep: Sweep, value: Value) -> bool:
        """Whether this sweep would work out the very bits that are kept, and use them in the same way."""
        home, parts = self._homes[value], in_order([value])
        if value in home.fused | sweep.fused or not self.written.isdisjoint(parts):
            return False
        added = {each for part in parts if part.operation in _ADDING for each in part.inputs}
        return added.isdisjoint(home.fused ^ sweep.fused)
