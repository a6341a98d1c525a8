"""The recorder: appends rows to a journal that survives a kill. The run's tables are made from it."""

import math
from collections.abc import Iterable
from typing import Any

import msgpack
import numpy as np

from ..protocols import Array, Command, Component, Context, Forecast, Inputs, Outputs, Plan, Settings, Telemetry
from ..protocols.clock import NS_PER_S, Clock
from ..protocols.errors import ComponentError, wrong_sizes
from ..protocols.settings import Period
from ..protocols.signals import Signals

JOURNAL = "journal.msgpack"
"""A stream of msgpack entries, in which an array is the bytes of little-endian float64:

- `["columns", table, {name: type}]` names the values of that table's rows from here on.
- `[table, [value, ...]]` is a row. For `cells` it is an instant, with an array for each column.
- `["kept", {table: rows}]` starts a resumed run's journal: that many rows of each Parquet table come first.
- `[table, {column: value}]` is a row as packloop 0.1 wrote it.
"""

PACK_COLUMNS = (
    *("time_s", "demand_W", "forecast_W", "delivered_W", "loss_W", "bus_V", "bus_min_V", "bus_max_V", "unmet_W"),
    *("correction_W", "soc_min", "soc_mean", "soc_max", "soc_spread"),
    *("temperature_min_K", "temperature_mean_K", "temperature_max_K", "temperature_spread_K"),
)
CELL_COLUMNS = (
    "time_s",
    "soc",
    "temperature_K",
    "current_A",
    "voltage_V",
    "psr",
    "power_W",
    "reference_W",
    "in_service",
)
PLAN_COLUMNS = ("time_s", "theta", "theta_covariance", "iterations", "solve_s")
MAX_SIGNAL_VALUES = 1000  # in one array, since each becomes a column
_SITE_COLUMNS = (*PACK_COLUMNS, "site_W", "grid_W")
_COST_COLUMNS = (*PLAN_COLUMNS, "cost")
_OPTIONAL_CELL_COLUMNS = ("soh", "soc_estimate", "soc_std")


class RecorderSettings(Settings):
    period_s: Period = 1.0
    """The time between the rows of `pack.parquet` and `signals.parquet`."""
    cells_period_s: Period | None = None
    """The time between the instants in `cells.parquet`. By default it is the smallest multiple of `period_s` that
    keeps that table within 2 million rows."""
    messages: bool = False
    """Also keep every component's inputs and outputs, for `packloop replay`."""


class Recorder(Component):
    """Writes a row of the pack at each of its steps, each new plan, and the cells at `cells_period_s`."""

    Settings = RecorderSettings
    inputs = {"telemetry": Telemetry, "command": Command, "forecast": Forecast, "plan": Plan}
    takes_signals = True
    """Each output of an added component comes to an input named COMPONENT.PORT, as a dict of its fields."""

    def __init__(self, settings: RecorderSettings, context: Context) -> None:
        super().__init__(settings, context)
        assert context.folder is not None, "the recorder needs the run's folder"
        self._path = context.folder / JOURNAL
        self._journal = self._path.open("wb", buffering=0)  # unbuffered: the kernel has each row at once
        self._pack = msgpack.Packer(unicode_errors="replace").pack
        self._entries: list[bytes] = []
        self._columns: dict[str, Any] = {}
        self._cells_clock = Clock.every(settings.cells_period_s or context.period_s)
        self._cells_due_ns = 0
        self._written_ns = {"pack": -1, "plans": -1, "signals": -1}
        self._rows = {"pack": 0, "cells": 0, "plans": 0, "signals": 0}
        self._too_long: list[str] = []

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        stamps_ns = inputs.stamp_ns
        if self._is_new("pack", stamps_ns["telemetry"]):
            now, time_s = inputs["telemetry"], stamps_ns["telemetry"] / NS_PER_S
            self._check_sizes(now)
            row = _pack_row(time_s, now, inputs["forecast"], inputs["command"])
            self._add("pack", PACK_COLUMNS if len(row) == len(PACK_COLUMNS) else _SITE_COLUMNS, row)
            if time_ns >= self._cells_due_ns:
                self._cells_due_ns = self._cells_clock.next_ns(time_ns)
                self._add("cells", *_cells_row(time_s, now), rows=len(now.soc))
        if self._is_new("plans", stamps_ns["plan"]):
            plan = inputs["plan"]
            row = [plan.theta.tobytes(), plan.theta_covariance.tobytes(), plan.iterations, plan.solve_s]
            columns, row = (PLAN_COLUMNS, row) if math.isnan(plan.cost) else (_COST_COLUMNS, [*row, plan.cost])
            self._add("plans", columns, [stamps_ns["plan"] / NS_PER_S, *row])
        if len(inputs) > len(self.inputs):
            self._add_signals(inputs)
        self._write()
        return {}

    def status(self) -> dict[str, Any]:
        return {"rows": dict(self._rows)}

    def save_state(self) -> dict[str, Any]:
        times = {"written_ns": self._written_ns, "cells_due_ns": self._cells_due_ns}
        return times | {"rows": self._rows, "too_long": self._too_long}

    def load_state(self, state: dict[str, Any]) -> None:
        self._written_ns, self._cells_due_ns = state["written_ns"], state["cells_due_ns"]
        self._rows, self._too_long = state["rows"], state["too_long"]
        self._entries.append(self._pack(("kept", self._rows)))
        self._write()

    def close(self) -> None:
        self._journal.close()

    def _is_new(self, table: str, stamp_ns: int) -> bool:
        is_new, self._written_ns[table] = stamp_ns > self._written_ns[table], stamp_ns
        return is_new

    def _add(self, table: str, columns: tuple[str, ...], row: list[Any], rows: int = 1, types: tuple = ()) -> None:
        if self._columns.get(table) != (columns, types):
            self._columns[table] = columns, types
            named = {name: type(value).__name__ for name, value in zip(columns, row, strict=True)}
            self._entries.append(self._pack(("columns", table, named)))
        self._entries.append(self._pack((table, row)))
        self._rows[table] += rows

    def _add_signals(self, inputs: Inputs) -> None:
        """A row holds the newest value of every signal, and has the time of the newest among them."""
        ports = [port for port in inputs if port not in self.inputs]
        stamp_ns = max(inputs.stamp_ns[port] for port in ports)
        if not self._is_new("signals", stamp_ns):
            return
        row = {"time_s": stamp_ns / NS_PER_S}
        for name, value in (signal for port in ports for signal in _signals(port, inputs[port])):
            if not isinstance(value, np.ndarray):
                row[name] = value.item() if isinstance(value, np.generic) else value
            elif len(value) <= MAX_SIGNAL_VALUES:
                row |= {f"{name}[{index}]": item for index, item in enumerate(value.tolist())}
            elif name not in self._too_long:
                self._too_long.append(name)
                self.context.log.warning("%s is not recorded, as it has over %d values", name, MAX_SIGNAL_VALUES)
        self._add("signals", tuple(row), list(row.values()), types=tuple(map(type, row.values())))

    def _write(self) -> None:
        data = b"".join(self._entries)
        self._entries.clear()
        try:
            while data:
                data = data[self._journal.write(data) :]
        except OSError as error:
            raise ComponentError(
                f"{self._path} cannot be written: {error.strerror}. Make room, then use `packloop resume`."
            ) from None

    def _check_sizes(self, now: Telemetry) -> None:
        arrays = now.soc, now.temperature_K, now.current_A, now.voltage_V, now.power_W, now.reference_W, now.in_service
        cells, optional_sizes = self.context.pack.cells, {len(now.soh), len(now.soc_estimate), len(now.soc_std)}
        if set(map(len, arrays)) != {cells} or not optional_sizes <= {0, cells}:
            raise wrong_sizes("telemetry", cells)


def _signals(port: str, fields: dict[str, Any]) -> Iterable[tuple[str, Any]]:
    """Named COMPONENT.PORT.FIELD, or COMPONENT.NAME where the message carries the names itself."""
    if fields.keys() == {"names", "sizes", "values"} and isinstance(fields["names"], str):
        port, fields = port.rpartition(".")[0], Signals(**fields).by_name()
    return ((f"{port}.{name}", value) for name, value in fields.items())


def _pack_row(time_s: float, now: Telemetry, forecast: Forecast, command: Command) -> list[float]:
    forecast_W = forecast.power_at_W(time_s)
    row = [time_s, now.demand_W, forecast_W, now.delivered_W, now.loss_W, now.bus_V, now.bus_min_V, now.bus_max_V]
    # On a settled bus the controller sends shares, and the loop has made its correction within the step.
    row += now.unmet_W, now.delivered_W - forecast_W if len(command.discharge_shares) else command.correction_W
    soc, temperature_K = now.soc, now.temperature_K
    all_serve = now.in_service[now.in_service.argmin()] > 0  # quicker than `all`
    if not all_serve and (serving := now.in_service > 0).any():
        soc, temperature_K = soc[serving], temperature_K[serving]
    row += _statistics(soc) + _statistics(temperature_K)
    if not math.isnan(now.site_W):
        row += now.site_W, now.site_W - (now.demand_W - now.unmet_W)
    return row


def _statistics(values: Array) -> tuple[float, float, float, float]:
    # On a small pack, argmin and argmax take a fifth of the time of min and max.
    low, high = values.item(values.argmin()), values.item(values.argmax())
    mean = float(np.add.reduce(values)) / len(values)
    return low, mean, high, max(high - mean, mean - low)


def _cells_row(time_s: float, now: Telemetry) -> tuple[tuple[str, ...], list[Any]]:
    # μ, the cell's internal power over what the bus gets. An idle pack has no ratios.
    psr = now.power_W / now.delivered_W if abs(now.delivered_W) > 1e-9 else np.zeros(len(now.soc))
    given = {name: values for name in _OPTIONAL_CELL_COLUMNS if len(values := getattr(now, name))}
    arrays = now.soc, now.temperature_K, now.current_A, now.voltage_V, psr, now.power_W, now.reference_W, now.in_service
    return (*CELL_COLUMNS, *given), [time_s, *[values.tobytes() for values in (*arrays, *given.values())]]
