"""Compiles traced values with LLVM, in float32. Each lane of a vector is a particle, and a loop sweeps the cells.

So a sum over the cells needs no step across a vector, and a particle's bits do not depend on its neighbours.
Within a stage, what a later sweep needs again is worked out again: large packs are bound by memory, not arithmetic.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from .tracing import REDUCTIONS, Stage, Value, as_value, in_order

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8
_AHEAD = 32  # cells
_BLOCK = 256  # cells that are summed in float32, before the sum moves to float64

_INDEX, _FLOAT = ir.IntType(64), ir.FloatType()
_VECTOR, _WIDE, _BITS, _MASK = (
    ir.VectorType(each, LANES) for each in (_FLOAT, ir.DoubleType(), ir.IntType(32), ir.IntType(1))
)
# The addresses of the table, the work, the slots and the given; the first two's row lengths; the number of cells.
_SIGNATURE = ir.FunctionType(_INDEX, [_INDEX] * 7)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}


class MachineCode(NamedTuple):
    address: int
    engine: Any  # owns the memory at that address


def compile_stage(stage: Stage, across_cells: bool = False) -> MachineCode:
    """The function returns 0 unless the stage's `again` holds for some particle.

    `across_cells` is for one particle alone. Each lane is then a cell, and the rows must be padded to whole vectors.
    """
    writes = tuple((place, as_value(value)) for place, value in stage.writes.items())
    return _compiled(_WriterAcrossCells if across_cells else _Writer, writes, as_value(stage.again))


def _call_stage(_: Any, arguments: Any) -> Any:
    """For numba's functions: call_stage((address, table, work, slots, given, table row, work row, cells))."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, *rest = (builder.extract_value(values[0], place) for place in range(8))
        return builder.call(builder.inttoptr(address, _SIGNATURE.as_pointer()), rest)

    return types.int64(arguments), generate


call_stage: Any = intrinsic(_call_stage)


@functools.lru_cache(64)
def _compiled(writer: type["_Writer"], writes: tuple[tuple[Value, Value], ...], again: Value) -> MachineCode:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(writer(writes, again).module)), machine)
    engine.finalize_object()
    return MachineCode(engine.get_function_address("stage"), engine)


def _constant(kind: Any, value: Any) -> Any:
    return ir.Constant(kind, [value] * LANES)


class _Writer:
    """Writes one stage in LLVM's language."""

    _cells_a_vector = 1

    def __init__(self, writes: tuple[tuple[Value, Value], ...], again: Value) -> None:
        self.module = ir.Module()
        function = ir.Function(self.module, _SIGNATURE, "stage")
        self._build: Any = ir.IRBuilder(function.append_basic_block())
        self._arguments: Any = function.args
        self._known: dict[Value, Any] = {}
        self._cell: Any = None

        of_cells = [(place, value) for place, value in writes if place.per_cell]
        of_pack = [(place, value) for place, value in writes if not place.per_cell]
        sums = [each for each in in_order([again, *(value for _, value in writes)]) if each.operation in REDUCTIONS]
        sweeps = max([each.sweeps for each in sums] + [value.sweeps + 1 for _, value in of_cells], default=0)
        for sweep in range(1, sweeps + 1):
            self._sweep([each for each in sums if each.sweeps == sweep], of_cells if sweep == sweeps else [])
        self._work_out([again, *(value for _, value in of_pack)])
        self._store(of_pack)
        self._build.ret(self._build.zext(self._build.bitcast(self._mask(again), ir.IntType(LANES)), _INDEX))

    def _sweep(self, sums: list[Value], writes: list[tuple[Value, Value]]) -> None:
        build, cells = self._build, self._arguments[6]
        roots = [each.inputs[0] for each in sums] + [value for _, value in writes]
        self._work_out([each for each in in_order(roots, self._known) if not each.per_cell])
        before = dict(self._known)
        nothing = [0.0 if each.operation == "sum" else -math.inf for each in sums]
        with self._loop(_INDEX(0), cells, _BLOCK, [_constant(_WIDE, each) for each in nothing]) as (first, totals):
            end = build.add(first, _INDEX(_BLOCK))
            end = build.select(build.icmp_signed("<", end, cells), end, cells)
            empty = [_constant(_VECTOR, each) for each in nothing]
            with self._loop(first, end, self._cells_a_vector, empty) as (self._cell, parts):
                self._work_out(roots)
                self._store(writes)
                parts[:] = map(self._combine, sums, parts, map(self._term, sums, empty))
            totals[:] = map(self._combine, sums, totals, [build.fpext(part, _WIDE) for part in parts])
        self._known = before | dict(zip(sums, map(self._result, sums, totals), strict=True))

    def _term(self, reduction: Value, nothing: Any) -> Any:
        return self._number(reduction.inputs[0])

    def _result(self, reduction: Value, total: Any) -> Any:
        return self._build.fptrunc(total, _VECTOR)

    def _combine(self, reduction: Value, so_far: Any, more: Any) -> Any:
        if reduction.operation == "sum":
            return self._build.fadd(so_far, more, flags=["contract"])
        return self._build.select(self._build.fcmp_ordered("<", so_far, more), more, so_far)

    @contextlib.contextmanager
    def _loop(self, first: Any, end: Any, step: int, starts: list[Any]) -> Iterator[tuple[Any, list[Any]]]:
        """Runs at least once. Yields the counter, and the carried values for the body to replace."""
        build, before, body = self._build, self._build.block, self._build.append_basic_block()
        build.branch(body)
        build.position_at_end(body)
        counter, *carried = merges = [build.phi(start.type) for start in (first, *starts)]
        yield counter, carried
        following, after = build.add(counter, _INDEX(step)), build.append_basic_block()
        for merge, start, later in zip(merges, (first, *starts), (following, *carried), strict=True):
            merge.add_incoming(start, before)
            merge.add_incoming(later, build.block)
        build.cbranch(build.icmp_signed("<", following, end), body, after)
        build.position_at_end(after)

    def _work_out(self, roots: list[Value]) -> None:
        for value in in_order(roots, self._known):
            self._known[value] = self._instruction(value)

    def _store(self, writes: list[tuple[Value, Value]]) -> None:
        for place, value in writes:
            if place.per_cell and place not in self._known:
                self._fetch_ahead(place)
            self._build.store(self._number(value), self._pointer(place), align=4)

    def _pointer(self, place: Value) -> Any:
        build, memory = self._build, ("table", "work", "slot", "given").index(place.operation)
        index = _INDEX(place.detail)
        if place.per_cell:
            index = build.add(build.mul(index, self._arguments[4 + memory]), self._cell)
        kind = _VECTOR if place.operation in ("work", "slot") else _FLOAT
        return build.gep(build.inttoptr(self._arguments[memory], kind.as_pointer()), [index])

    def _fetch_ahead(self, place: Value) -> None:
        """A loop's body is so long that the processor alone has too few cache lines on their way from memory."""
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
                return self._spread(build.sitofp(self._arguments[6], _FLOAT))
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
                return getattr(build, _ARITHMETIC[operation])(*numbers, flags=["contract"])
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

    def _term(self, reduction: Value, nothing: Any) -> Any:
        left = self._spread(self._build.sitofp(self._build.sub(self._arguments[6], self._cell), _FLOAT))
        is_cell = self._build.fcmp_ordered("<", ir.Constant(_VECTOR, [*map(float, range(LANES))]), left)
        return self._build.select(is_cell, super()._term(reduction, nothing), nothing)

    def _result(self, reduction: Value, total: Any) -> Any:
        for half in range(LANES.bit_length() - 1):
            partners = ir.Constant(_BITS, [lane ^ 1 << half for lane in range(LANES)])
            total = self._combine(reduction, total, self._build.shuffle_vector(total, total, partners))
        return super()._result(reduction, total)

    def _pointer(self, place: Value) -> Any:
        if not place.per_cell:
            return super()._pointer(place)
        build, memory = self._build, ("table", "work").index(place.operation)
        row = build.mul(_INDEX(place.detail * (LANES if memory else 1)), self._arguments[4 + memory])
        first = build.gep(build.inttoptr(self._arguments[memory], _FLOAT.as_pointer()), [build.add(row, self._cell)])
        return build.bitcast(first, _VECTOR.as_pointer())

    def _instruction(self, value: Value) -> Any:
        if value.operation == "table":
            return self._build.load(self._pointer(value), align=4)
        return super()._instruction(value)
