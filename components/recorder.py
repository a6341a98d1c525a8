"""The recorder: appends rows to a journal that survives a kill. The run's tables are made from it."""

import msgpack
import numpy as np

from ..protocols import Command, Component, Context, Forecast, Inputs, Outputs, Plan, Settings, Telemetry
from ..protocols.clock import NS_PER_S, Clock
from ..protocols.errors import ComponentError, MessageError
from ..protocols.settings import Period

JOURNAL = "journal.msgpack"
"""A stream of `[table, {column: value}]`, where an array is the bytes of little-endian float64."""


class RecorderSettings(Settings):
    period_s: Period = 1.0
    """The time between rows."""
    cells_period_s: Period | None = None
    """The same for `cells.parquet`. By default the least multiple of the period that keeps it to 2 million rows."""
    messages: bool = False
    """Also keep every component's inputs and outputs, for `packloop replay`."""


class Recorder(Component):
    Settings = RecorderSettings
    inputs = {"telemetry": Telemetry, "command": Command, "forecast": Forecast, "plan": Plan}

    def __init__(self, settings: RecorderSettings, context: Context) -> None:
        super().__init__(settings, context)
        assert context.folder is not None, "the recorder needs the run's folder"
        self._path = context.folder / JOURNAL
        self._journal = self._path.open("wb", buffering=0)  # unbuffered: the kernel has each row at once
        self._pack = msgpack.Packer().pack
        self._cells_clock = Clock.every(settings.cells_period_s or context.period_s)
        self._cells_due_ns = 0
        self._written_ns = {"telemetry": -1, "plan": -1}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        rows = []
        if self._is_new(inputs, "telemetry"):
            now, time_s = inputs["telemetry"], inputs.stamp_ns["telemetry"] / NS_PER_S
            self._check_sizes(now)
            rows.append(("pack", _pack_row(time_s, now, inputs["forecast"], inputs["command"])))
            if time_ns >= self._cells_due_ns:
                self._cells_due_ns = self._cells_clock.next_ns(time_ns)
                rows.append(("cells", _cells_row(time_s, now)))
        if self._is_new(inputs, "plan"):
            rows.append(("plans", _plan_row(inputs.stamp_ns["plan"] / NS_PER_S, inputs["plan"])))
        data = memoryview(b"".join(map(self._pack, rows)))
        try:
            while data:
                data = data[self._journal.write(data) :]
        except OSError as error:
            raise ComponentError(
                f"{self._path} cannot be written: {error.strerror}. Make room, or choose another --out."
            ) from None
        return {}

    def close(self) -> None:
        self._journal.close()

    def _check_sizes(self, now: Telemetry) -> None:
        arrays = now.soc, now.temperature_K, now.current_A, now.voltage_V, now.power_W, now.reference_W, now.in_service
        if set(map(len, arrays)) != {cells := self.context.pack.cells}:
            raise MessageError(f"each array of its telemetry must have {cells} values, one a cell", culprit="plant")

    def _is_new(self, inputs: Inputs, port: str) -> bool:
        is_new = inputs.stamp_ns[port] > self._written_ns[port]
        self._written_ns[port] = inputs.stamp_ns[port]
        return is_new


def _pack_row(time_s: float, now: Telemetry, forecast: Forecast, command: Command) -> dict[str, float]:
    row = {
        "time_s": time_s,
        "demand_W": now.demand_W,
        "forecast_W": forecast.power_at_W(time_s),
        "delivered_W": now.delivered_W,
        "loss_W": now.loss_W,
        "bus_V": now.bus_V,
        "bus_min_V": now.bus_min_V,
        "bus_max_V": now.bus_max_V,
        "unmet_W": now.unmet_W,
        "correction_W": command.correction_W,
    }
    serving = now.in_service > 0 if now.in_service.any() else slice(None)
    for name, unit, values in (("soc", "", now.soc[serving]), ("temperature", "_K", now.temperature_K[serving])):
        low, mean, high = float(values.min()), float(values.sum()) / len(values), float(values.max())
        for part, value in (("min", low), ("mean", mean), ("max", high), ("spread", max(high - mean, mean - low))):
            row[f"{name}_{part}{unit}"] = value
    return row


def _cells_row(time_s: float, now: Telemetry) -> dict[str, float | bytes]:
    columns = {
        "soc": now.soc,
        "temperature_K": now.temperature_K,
        "current_A": now.current_A,
        "voltage_V": now.voltage_V,
        # μ, the cell's internal power over what the bus gets. An idle pack has no ratios.
        "psr": now.power_W / now.delivered_W if abs(now.delivered_W) > 1e-9 else np.zeros(len(now.soc)),
        "power_W": now.power_W,
        "reference_W": now.reference_W,
        "in_service": now.in_service,
    }
    return {"time_s": time_s} | {name: values.tobytes() for name, values in columns.items()}


def _plan_row(time_s: float, plan: Plan) -> dict[str, float | bytes]:
    return {
        "time_s": time_s,
        "theta": plan.theta.tobytes(),
        "theta_covariance": plan.theta_covariance.tobytes(),
        "iterations": plan.iterations,
        "solve_s": plan.solve_s,
    }
