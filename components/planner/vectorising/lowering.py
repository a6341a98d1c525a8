"""Compiles traced values with LLVM, in float32. Each lane of a vector is a particle, and a loop sweeps the cells.

So a sum over the cells needs no step across a vector, and a particle's bits do not depend on its neighbours.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from .sweeps import Schedule, Sweep, Writes, roots_of
from .tracing import Value, in_order

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8
_AHEAD = 32  # cells
_BLOCK = 256  # cells that are summed in float32, before the sum moves to float64

_INDEX, _FLOAT = ir.IntType(64), ir.FloatType()
_VECTOR, _WIDE, _BITS, _MASK = (
    ir.VectorType(each, LANES) for each in (_FLOAT, ir.DoubleType(), ir.IntType(32), ir.IntType(1))
)
# The addresses of the table, the work, the slots and the given, and the number of cells.
_SIGNATURE = ir.FunctionType(_INDEX, [_INDEX] * 5)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_NOTHING = {"sum": 0.0, "largest": -math.inf, "smallest": math.inf}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}


class Layout(NamedTuple):
    """How the memory is laid out. It is compiled in, since a register for each row's address is more than there are."""

    table_row: int  # float32s from one row to the next
    work_row: int
    prefetching: bool = True
    together: int = 1  # how many cells a loop works on at a time. More take longer to compile
    streaming: bool = False  # whether a row that is written and not read goes past the cache, and so is not fetched
    across_cells: bool = False  # for one particle alone: each lane is a cell, and rows are padded to whole vectors


class MachineCode(NamedTuple):
    address: int
    engine: Any  # owns the memory at that address


def compile_stage(stage: Schedule, layout: Layout) -> MachineCode:
    """The function returns 0 unless the stage's `again` holds for some particle."""
    return _compiled((_WriterAcrossCells if layout.across_cells else _Writer)(stage, layout).module)


def _call_stage(_: Any, arguments: Any) -> Any:
    """For numba's functions: call_stage((address, table, work, slots, given, cells))."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, *rest = (builder.extract_value(values[0], place) for place in range(6))
        return builder.call(builder.inttoptr(address, _SIGNATURE.as_pointer()), rest)

    return types.int64(arguments), generate


call_stage: Any = intrinsic(_call_stage)


def _compiled(module: ir.Module) -> MachineCode:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return MachineCode(engine.get_function_address("stage"), engine)


def _constant(kind: Any, value: Any) -> Any:
    return ir.Constant(kind, [value] * LANES)


class _Writer:
    """Writes one stage in LLVM's language."""

    _cells_a_vector = 1

    def __init__(self, stage: Schedule, layout: Layout) -> None:
        self.module, self._layout = ir.Module(), layout
        function = ir.Function(self.module, _SIGNATURE, "stage")
        self._build: Any = ir.IRBuilder(function.append_basic_block())
        self._arguments: Any = function.args
        self._known: dict[Value, Any] = {}
        self._cell: Any = None
        self._fused: frozenset[Value] = frozenset()

        for sweep in stage.sweeps:
            self._sweep(sweep)
        self._work_out([stage.again, *(value for _, value in stage.writes)])
        self._store(stage.writes)
        self._build.ret(self._build.zext(self._build.bitcast(self._mask(stage.again), ir.IntType(LANES)), _INDEX))

    def _sweep(self, sweep: Sweep) -> None:
        build, cells, sums, layout = self._build, self._arguments[4], sweep.sums, self._layout
        needed = in_order(roots_of(sweep), self._known | {value: None for _, value in sweep.reads})
        self._work_out([each for each in needed if not each.per_cell])
        before, self._fused = self._known, sweep.fused
        with build.goto_entry_block():  # the totals stay in memory, which leaves the registers to the inner loop
            totals = [build.alloca(_WIDE) for _ in sums]
        for each, total in zip(sums, totals, strict=True):
            build.store(_constant(_WIDE, _NOTHING[each.operation]), total)
        with self._loop([_INDEX(0)], cells, _BLOCK) as (first,):
            end = build.add(first, _INDEX(_BLOCK))
            end = build.select(build.icmp_signed("<", end, cells), end, cells)
            carried = [first, *(_constant(_VECTOR, _NOTHING[each.operation]) for each in sums)]
            for together in sorted({layout.together, 1}, reverse=True):  # then those that are left over
                last = build.sub(end, _INDEX(together - 1))
                with self._loop(carried, last, together * self._cells_a_vector) as inside:
                    inside[1:] = self._visit(sweep, before, together, *inside)
            for each, total, part in zip(sums, totals, carried[1:], strict=True):
                build.store(self._combine(each, build.load(total), build.fpext(part, _WIDE)), total)
        self._known = before | dict(zip(sums, map(self._result, sums, map(build.load, totals)), strict=True))

    def _visit(self, sweep: Sweep, known: dict[Value, Any], together: int, first: Any, *parts: Any) -> list[Any]:
        """Work on some cells side by side, so that none waits for its own last result. Returns the sums so far."""
        places, sums = {value: place for place, value in sweep.reads}, list(parts)
        cells = [(self._build.add(first, _INDEX(j * self._cells_a_vector)), dict(known)) for j in range(together)]
        for value in in_order(roots_of(sweep), known, leaves=places):
            for self._cell, self._known in cells:
                self._known[value] = self._instruction(places.get(value, value))
        for self._cell, self._known in cells:
            self._store(sweep.writes)
            sums = [*map(self._combine, sweep.sums, sums, map(self._term, sweep.sums))]
        return sums

    def _term(self, reduction: Value) -> Any:
        return self._number(reduction.inputs[0])

    def _result(self, reduction: Value, total: Any) -> Any:
        return self._build.fptrunc(total, _VECTOR)

    def _combine(self, reduction: Value, so_far: Any, more: Any) -> Any:
        if reduction.operation == "sum":
            return self._build.fadd(so_far, more, flags=["contract"])
        passed = self._build.fcmp_ordered("<" if reduction.operation == "largest" else ">", so_far, more)
        return self._build.select(passed, more, so_far)

    @contextlib.contextmanager
    def _loop(self, carried: list[Any], end: Any, step: int) -> Iterator[list[Any]]:
        """Runs while the first carried value, the counter, is below `end`. Yields them for the body to replace.

        Afterwards `carried` holds their final values.
        """
        build, before = self._build, self._build.block
        head, body, after = (build.append_basic_block() for _ in range(3))
        build.branch(head)
        build.position_at_end(head)
        merges = [build.phi(start.type) for start in carried]
        build.cbranch(build.icmp_signed("<", merges[0], end), body, after)
        build.position_at_end(body)
        yield (later := list(merges))
        later[0] = build.add(merges[0], _INDEX(step))
        for merge, start, following in zip(merges, carried, later, strict=True):
            merge.add_incoming(start, before)
            merge.add_incoming(following, build.block)
        build.branch(head)
        build.position_at_end(after)
        carried[:] = merges

    def _work_out(self, roots: list[Value]) -> None:
        for value in in_order(roots, self._known):
            self._known[value] = self._instruction(value)

    def _store(self, writes: Writes) -> None:
        for place, value in writes:
            store = self._build.store(self._number(value), self._pointer(place), align=4)
            if not place.per_cell or place in self._known:
                continue
            if self._layout.streaming:
                store.align = 4 * LANES
                store.set_metadata("nontemporal", self.module.add_metadata([ir.IntType(32)(1)]))
            else:
                self._fetch_ahead(place)

    def _pointer(self, place: Value) -> Any:
        build, memory = self._build, ("table", "work", "slot", "given").index(place.operation)
        wide = place.operation in ("work", "slot")
        index = _INDEX(place.detail * (self._layout.table_row, self._layout.work_row, LANES, 1)[memory])
        if place.per_cell:
            index = build.add(index, build.mul(self._cell, _INDEX(LANES // self._cells_a_vector if wide else 1)))
        first = build.gep(build.inttoptr(self._arguments[memory], _FLOAT.as_pointer()), [index])
        whole = wide or (place.per_cell and self._layout.across_cells)
        return build.bitcast(first, _VECTOR.as_pointer()) if whole else first

    def _fetch_ahead(self, place: Value) -> None:
        """A loop's body is so long that the processor alone has too few cache lines on their way from memory."""
        if not self._layout.prefetching:
            return
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        ahead = self._build.bitcast(self._build.gep(self._pointer(place), [_INDEX(_AHEAD)]), byte)
        self._call("llvm.prefetch.p0", ir.VoidType(), [ahead, word(0), word(3), word(1)])

    def _call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return self._build.call(self.module.globals.get(name) or ir.Function(self.module, kind, name), arguments)

    def _spread(self, scalar: Any) -> Any:
        first = self._build.insert_element(ir.Constant(_VECTOR, ir.Undefined), scalar, _INDEX(0))
        return self._build.shuffle_vector(first, first, _constant(_BITS, 0))

    def _number(self, value: Value) -> Any:
        found = self._known[value]
        return self._build.uitofp(found, _VECTOR) if found.type == _MASK else found

    def _mask(self, value: Value) -> Any:
        found = self._known[value]
        return found if found.type == _MASK else self._build.fcmp_unordered("!=", found, _constant(_VECTOR, 0.0))

    def _instruction(self, value: Value) -> Any:
        build, operation = self._build, value.operation
        numbers, masks = map(self._number, value.inputs), map(self._mask, value.inputs)
        match operation:
            case "constant":
                with np.errstate(over="ignore"):
                    return _constant(_VECTOR, float(np.float32(value.detail)))
            case "count":
                return self._spread(build.sitofp(self._arguments[4], _FLOAT))
            case "table" | "given":
                return self._spread(build.load(self._pointer(value)))
            case "work":
                self._fetch_ahead(value)
                return build.load(self._pointer(value), align=4)
            case "slot":
                return build.load(self._pointer(value), align=4)
            case "same":
                return next(numbers)
            case "add" | "subtract" | "multiply" | "divide":
                rounded = operation == "multiply" and value.per_cell and value not in self._fused
                return getattr(build, _ARITHMETIC[operation])(*numbers, flags=[] if rounded else ["contract"])
            case "negative":
                return build.fneg(*numbers)
            case "absolute" | "sqrt" | "floor":
                return self._call(f"llvm.{operation.replace('absolute', 'fabs')}.v{LANES}f32", _VECTOR, [*numbers])
            case "less" | "less_equal" | "equal":
                return build.fcmp_ordered(_COMPARISONS[operation], *numbers)
            case "not_equal":
                return build.fcmp_unordered("!=", *numbers)
            case "logical_and" | "logical_or":
                return (build.and_ if operation == "logical_and" else build.or_)(*masks)
            case "logical_not":
                return build.xor(*masks, _constant(_MASK, 1))
            case "where":
                return build.select(next(masks), *map(self._number, value.inputs[1:]))
            case "power of two":  # a float32 has 23 bits below its exponent, which counts from 127
                biased = build.add(build.fptosi(*numbers, _BITS), _constant(_BITS, 127))
                return build.bitcast(build.shl(biased, _constant(_BITS, 23)), _VECTOR)
            case "nearest log2":
                root_half = _constant(_BITS, int(np.float32(math.sqrt(0.5)).view(np.int32)))
                above = build.sub(build.bitcast(*numbers, _BITS), root_half)
                return build.sitofp(build.ashr(above, _constant(_BITS, 23)), _VECTOR)
        raise AssertionError(operation)


class _WriterAcrossCells(_Writer):
    """Writes a stage for one particle, with neighbouring cells in the lanes."""

    _cells_a_vector = LANES

    def _term(self, reduction: Value) -> Any:
        left = self._spread(self._build.sitofp(self._build.sub(self._arguments[4], self._cell), _FLOAT))
        is_cell = self._build.fcmp_ordered("<", ir.Constant(_VECTOR, [*map(float, range(LANES))]), left)
        return self._build.select(is_cell, super()._term(reduction), _constant(_VECTOR, _NOTHING[reduction.operation]))

    def _result(self, reduction: Value, total: Any) -> Any:
        for half in range(LANES.bit_length() - 1):
            partners = ir.Constant(_BITS, [lane ^ 1 << half for lane in range(LANES)])
            total = self._combine(reduction, total, self._build.shuffle_vector(total, total, partners))
        return super()._result(reduction, total)

    def _instruction(self, value: Value) -> Any:
        if value.operation == "table":
            return self._build.load(self._pointer(value), align=4)
        return super()._instruction(value)
