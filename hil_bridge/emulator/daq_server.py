"""The emulated cards behind NI's gRPC device service, which the unmodified nidaqmx client talks to."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import grpc
import numpy as np
from nidaqmx import SessionInitializationBehavior
from nidaqmx import constants as ni
from nidaqmx._stubs import nidaqmx_pb2, nidaqmx_pb2_grpc

from ...protocols import Array
from ..rigs.daq_settings import PCIE_6321_RATE_HZ, chassis_of
from .cards import INPUTS, RANGES_V, TYPE_K_V_PER_K, Input
from .rig import EmulatedRig

pb: Any = nidaqmx_pb2  # generated code
services: Any = nidaqmx_pb2_grpc
_SEEBECK_V_PER_K = {ni.ThermocoupleType.K.value: TYPE_K_V_PER_K, ni.ThermocoupleType.J.value: 51.7e-6}
_TASK_NAME, _CHANNEL_COUNT, _TERMINALS, _READ_POSITION = 0x1276, 0x217B, 0x1097, 0x1221
_TIMING_ENGINES = 3  # of a CompactDAQ chassis, one for each input task
_OVERWRITE, _RELATIVE_TO, _OFFSET = 0x1211, 0x190A, 0x190B


@dataclass
class _Task:
    inputs: list[Input] = field(default_factory=list)
    rate_Hz: float = 1000.0
    buffered: int = 1000
    attributes: dict[int, int] = field(default_factory=dict)
    started_s: float | None = None
    acquired: int = 0
    read_to: int = 0
    last_samples: Array | None = None

    @property
    def cards(self) -> dict[str, list[Input]]:
        cards: dict[str, list[Input]] = {}
        for each in self.inputs:
            cards.setdefault(each.card, []).append(each)
        return cards

    @property
    def chassis(self) -> str:
        return chassis_of(self.inputs[0].card) if self.inputs else ""


def _refuse(call: Any, code: int, text: str) -> Any:
    call.set_trailing_metadata((("ni-error", str(code)),))
    call.abort(grpc.StatusCode.UNKNOWN, text)


def _set_terminals(each: Input, terminals: int, call: Any) -> None:
    """With nothing set, the first half of a card's inputs are differential."""
    paired = each.number < INPUTS // 2
    default = terminals == ni.TerminalConfiguration.DEFAULT.value
    each.differential = paired if default else terminals == ni.TerminalConfiguration.DIFF.value
    if each.differential and not paired:
        _refuse(call, -200077, f"The terminal configuration is not supported for ai{each.number}.")


class DaqService(services.NiDAQmxServicer):
    """As on NI's server, a task lasts until it is cleared, whatever becomes of its client."""

    def __init__(self, rig: EmulatedRig, hang: Callable[[], Any]) -> None:
        self._rig, self._faults, self._hang = rig, rig.bench.faults, hang
        self.tasks: dict[str, _Task] = {}
        self._numbers = itertools.count()

    def _task(self, request: Any, call: Any) -> _Task:
        return self.tasks.get(request.task.name) or _refuse(call, -200088, "The task is invalid or does not exist.")

    def _add_input(self, request: Any, call: Any, terminals: int, range_V: float) -> Input:
        task, (card, _, number) = self._task(request, call), request.physical_channel.lower().partition("/ai")
        name = request.name_to_assign_to_channel or request.physical_channel
        if card not in self._rig.cards.names or task.chassis not in ("", chassis_of(card)):
            _refuse(call, -200220, f"The device identifier of {request.physical_channel} is invalid.")
        if not number.isdigit() or int(number) >= INPUTS:
            _refuse(call, -200170, f"The physical channel {request.physical_channel} does not exist on this device.")
        if any(each.name == name for each in task.inputs):
            _refuse(call, -200489, f"The task already has a channel named {name}.")
        added = Input(name, card, int(number), False, range_V)
        _set_terminals(added, terminals, call)
        task.inputs.append(added)
        return added

    def GetSystemInfoAttributeUInt32(self, request: Any, context: Any) -> Any:
        return pb.GetSystemInfoAttributeUInt32Response(value=0)  # the driver's version: none

    def CreateTask(self, request: Any, context: Any) -> Any:
        name = request.session_name or f"task{next(self._numbers)}"
        new = name not in self.tasks
        if new and request.initialization_behavior == SessionInitializationBehavior.ATTACH_TO_SERVER_SESSION:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, f"There is no session {name} to attach to.")
        self.tasks.setdefault(name, _Task())
        return pb.CreateTaskResponse(task={"name": name}, new_session_initialized=new)

    def GetTaskAttributeString(self, request: Any, context: Any) -> Any:
        return pb.GetTaskAttributeStringResponse(value=request.task.name if request.attribute_raw == _TASK_NAME else "")

    def CreateAIVoltageChan(self, request: Any, context: Any) -> Any:
        fitting = [range_V for range_V in RANGES_V if range_V >= max(request.max_val, -request.min_val)]
        if not fitting:
            _refuse(context, -200077, "The requested range is more than the device's ±10 V.")
        self._add_input(request, context, request.terminal_config_raw, fitting[0])
        return pb.CreateAIVoltageChanResponse()

    def CreateAIThrmcplChan(self, request: Any, context: Any) -> Any:
        # Scaled as the client asks, so that a wrong type, unit or cold junction reads wrong.
        added = self._add_input(request, context, ni.TerminalConfiguration.DEFAULT.value, RANGES_V[0])
        with self._rig.now():
            block_K = self._rig.cards.block_K(added.card)
        built_in = block_K - (0 if request.units_raw == ni.TemperatureUnits.K.value else 273.15)
        added.zero = request.cjc_val if request.cjc_source_raw == ni.CJCSource.CONSTANT_USER_VALUE.value else built_in
        added.per_V = 1 / _SEEBECK_V_PER_K.get(request.thermocouple_type_raw, 60e-6)
        return pb.CreateAIThrmcplChanResponse()

    def SetChanAttributeInt32(self, request: Any, context: Any) -> Any:
        for each in self._task(request, context).inputs:
            if each.name == request.channel and request.attribute_raw == _TERMINALS:
                _set_terminals(each, request.value_raw, context)
        return pb.SetChanAttributeInt32Response()

    def CfgSampClkTiming(self, request: Any, context: Any) -> Any:
        task = self._task(request, context)
        task.rate_Hz, task.buffered = request.rate, request.samps_per_chan
        return pb.CfgSampClkTimingResponse()

    def SetReadAttributeInt32(self, request: Any, context: Any) -> Any:
        self._task(request, context).attributes[request.attribute_raw] = request.value_raw
        return pb.SetReadAttributeInt32Response()

    def StartTask(self, request: Any, context: Any) -> Any:
        task = self._task(request, context)
        if task.rate_Hz * max(map(len, task.cards.values()), default=0) > PCIE_6321_RATE_HZ:
            _refuse(context, -200081, "The sample rate is more than the device allows for this many channels.")
        running = [each for each in list(self.tasks.values()) if each.started_s is not None]
        beside = [each for each in running if each.chassis == task.chassis]
        if len(beside) >= _TIMING_ENGINES or any(each.cards.keys() & task.cards for each in beside):
            _refuse(context, -50103, "The specified resource is reserved.")
        with self._rig.now() as task.started_s:
            return pb.StartTaskResponse()

    def GetReadAttributeUInt32(self, request: Any, context: Any) -> Any:
        count = len(self._task(request, context).inputs)
        return pb.GetReadAttributeUInt32Response(value=count if request.attribute_raw == _CHANNEL_COUNT else 0)

    def GetReadAttributeUInt64(self, request: Any, context: Any) -> Any:
        task = self._task(request, context)
        value = task.read_to if request.attribute_raw == _READ_POSITION else self._acquire(task, context)
        return pb.GetReadAttributeUInt64Response(value=value)

    def ReadAnalogF64(self, request: Any, context: Any) -> Any:
        task, count = self._task(request, context), request.num_samps_per_chan
        task.read_to = acquired = self._acquire(task, context)
        newest = task.attributes.get(_RELATIVE_TO) == ni.ReadRelativeTo.MOST_RECENT_SAMPLE.value
        overwriting = task.attributes.get(_OVERWRITE) == ni.OverwriteMode.OVERWRITE_UNREAD_SAMPLES.value
        if acquired > task.buffered and not (newest and overwriting):
            _refuse(context, -200279, "The application is not able to keep up with the acquisition.")
        if acquired + task.attributes.get(_OFFSET, 0) < 0:
            _refuse(context, -200277, "The offset is before the first sample.")
        if task.last_samples is None or "daq_frozen" not in self._faults:
            with self._rig.now():
                rows = {
                    each.name: row
                    for card, inputs in task.cards.items()
                    for each, row in zip(inputs, self._rig.cards.scan(card, inputs, task.rate_Hz, count), strict=True)
                }
            task.last_samples = np.array([rows[each.name] for each in task.inputs])
        return pb.ReadAnalogF64Response(read_array=task.last_samples.ravel().tolist(), samps_per_chan_read=count)

    def StopTask(self, request: Any, context: Any) -> Any:
        self._task(request, context).started_s = None
        return pb.StopTaskResponse()

    def ClearTask(self, request: Any, context: Any) -> Any:
        self.tasks.pop(request.task.name, None)
        return pb.ClearTaskResponse()

    def _acquire(self, task: _Task, call: Any) -> int:
        with self._rig.now() as now_s:
            if task.started_s is not None and "daq_frozen" not in self._faults:
                task.acquired = int((now_s - task.started_s) * task.rate_Hz)
        if "daq_hang" in self._faults:
            self._hang()
        if "daq_removed" in self._faults:
            _refuse(call, -88709, "The device was removed from the system.")
        return task.acquired
