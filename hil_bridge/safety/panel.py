"""A rig's declared devices together: the newest value of every point, each with its own age."""

from collections.abc import Sequence

import numpy as np

from ...protocols import Array, Context
from ..drivers.base import ConverterReading, SensorReading
from ..drivers.points import REFERENCES, Point, current_for_A
from ..drivers.station import Declared, Orders, Report, Station
from ..drivers.thread import Device

_MISSED_PERIODS = 2.5  # so that one lost reading is borne, and two are not


class Panel:
    """Nothing here waits for a device. `values` and `read_s` have an item for each of `points`."""

    def __init__(
        self, declared: Sequence[Declared], stations: Sequence[Device[Station]], context: Context, stale_data_s: float
    ) -> None:
        self.declared, self.stations, self._context = declared, stations, context
        self.points = [point for device in declared for point in device.read]
        self.owners = [index for index, device in enumerate(declared) for _ in device.read]
        self.reports = [Report(np.full(len(d.read), np.nan), np.full(len(d.read), -np.inf)) for d in declared]
        self._stale_data_s = stale_data_s
        self.stale_s = np.array([
            point.stale_s or self.allowance_s(declared[owner], point.period_s)
            for point, owner in zip(self.points, self.owners, strict=True)
        ])  # fmt: skip
        places = {point: place for place, point in enumerate(self.points)}
        self._vouchers = np.array([places[point.valid or point] for point in self.points], int)
        self._checked = np.array([point.valid is not None for point in self.points], bool)
        self._places: dict[str, list[int]] = {}
        for place, point in enumerate(self.points):
            self._places.setdefault(point.quantity, []).append(place)
        # For each quantity: a row of cells, the place that stands for each, and among how many cells that is shared.
        self._maps = {
            quantity: np.array([(cell, k, len(self.points[k].cells)) for k in own for cell in self.points[k].cells]).T
            for quantity, own in self._places.items()
        }
        self.values, self.read_s = np.full(len(self.points), np.nan), np.full(len(self.points), -np.inf)
        self._is_new = np.zeros(len(self.points), bool)

    def allowance_s(self, device: Declared, period_s: float) -> float:
        """For how long something that is due at this period may stay away."""
        return _MISSED_PERIODS * max(period_s, self._context.period_s) + device.patience_s + self._stale_data_s

    @property
    def lag_s(self) -> float:
        """The time from a change of the references until every measured current must show it."""
        writes_s = [d.period_s for d in self.declared if any(point.quantity in REFERENCES for point in d.written)]
        reads_s = [self.points[place].period_s for place in self.places(*REFERENCES)]
        return max(writes_s) + 2 * max(reads_s) + 2 * self._context.period_s if writes_s and reads_s else 0.0

    def exchange(self, orders: Orders | None) -> None:
        """Hand each device the orders, and take up what it has reported."""
        for index, (device, station) in enumerate(zip(self.declared, self.stations, strict=True)):
            station.submit(lambda driver, own=orders if device.written else None: driver.cycle(own))
            self.reports[index] = station.take() or self.reports[index]
        values = np.concatenate([report.values for report in self.reports])
        read_s = np.concatenate([report.read_s for report in self.reports])
        self.values = np.where(self._checked & (values[self._vouchers] != 1), np.nan, values)
        read_s[np.isinf(read_s[self._vouchers])] = -np.inf  # a value counts once its flag has been heard too
        self._is_new, self.read_s = read_s > self.read_s, read_s

    def places(self, *quantities: str) -> list[int]:
        return [place for quantity in quantities for place in self._places.get(quantity, ())]

    def name(self, place: int) -> str:
        return f"{self.declared[self.owners[place]].name}: {self.points[place].place.name}"

    def resolution(self, quantity: str) -> float:
        return max((self.points[place].resolution for place in self.places(quantity)), default=0.0)

    def per_cell(self, quantity: str, otherwise: Array | float, values: np.ndarray | None = None) -> Array:
        """Each cell's newest value, and `otherwise` where no device gives one."""
        found = np.zeros(self._context.pack.cells) + otherwise
        if quantity in self._maps:
            cells, places, _ = self._maps[quantity]
            found[cells] = (self.values if values is None else values)[places]
        return found

    def fresh_voltages(self) -> np.ndarray:
        """Which cells' voltages came with the last exchange."""
        return self.per_cell("voltage", 0.0, self._is_new) > 0

    def sensors(self) -> SensorReading:
        """Cells share a thermometer where there are few. With none, they are taken to be as warm as the air."""
        pack, buses = self._context.pack, self.places("bus_voltage")
        bus_V = float(self.values[buses].mean()) if buses else self._context.bus.voltage_V
        return SensorReading(self.per_cell("voltage", np.nan), self.per_cell("temperature", pack.ambient_K), bus_V)

    def converters(self, voltage_V: Array) -> ConverterReading:
        """A converter that reports only its power has the current that goes with that."""
        from_power_A = current_for_A(
            self.per_cell("power", np.nan), voltage_V, self._context.pack.converter_resistance_ohm
        )
        return ConverterReading(self.per_cell("current", from_power_A))

    def allowed_A(self, voltage_V: Array) -> Array:
        """The currents that the devices allow now, as `Measurement.allowed_A` has them."""
        sizes_A, limited = [], False
        for way, rated_A in zip(("charge", "discharge"), self._context.limits.current_A, strict=True):
            sizes_A.append(most_A := np.full(len(voltage_V), abs(rated_A), float))
            for kind in ("current", "power"):
                if (key := f"max_{way}_{kind}") in self._maps:
                    (cells, places, sharing), limited = self._maps[key], True
                    per_A = sharing * voltage_V[cells] if kind == "power" else 1.0
                    np.minimum.at(most_A, cells, np.nan_to_num(np.abs(self.values[places]) / per_A))
        return np.concatenate((-sizes_A[0], sizes_A[1])) if limited else np.empty(0)


def meaning(point: Point, cells: int) -> str:
    """As in "the voltage of cell 4"."""
    first, last, words = point.cells[0], point.cells[-1], point.quantity.replace("_", " ")
    words = {"valid": "validity", "closed": "contactors' state", "soc": "SoC"}.get(words, words)
    return f"the {words}" + (
        f" of cell {first}" if first == last else f" of cells {first} to {last}" * (len(point.cells) < cells)
    )
