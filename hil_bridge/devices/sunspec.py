"""A device with SunSpec's information models. Their definitions come with pysunspec2."""

import contextlib
import functools
import json
import math
import struct
from collections.abc import Mapping, Sequence
from importlib import metadata, resources
from typing import Any, NamedTuple

from ...protocols import InputError
from ...protocols.errors import ComponentError, suggest
from ..drivers.pc import Pc
from ..drivers.points import Client, Place, Point
from .link import Backing, Member, Server
from .modbus_wire import BAD_VALUE, FAILED, MOST_READ, NO_ADDRESS, ModbusServer, ModbusWire, Refused, Registers
from .signal import Spot

_BASES, _MARKER, _END = (40_000, 0, 50_000), [0x5375, 0x6E53], 0xFFFF  # the marker is "SunS"
_MOST_MODELS = 500
_REVERTING = ("704.WSet", "704.WSetPct", "704.WSetEna")


class _Field(NamedTuple):
    """A point of a model, by its definition."""

    model: int
    name: str
    start: int  # from the model's ID
    size: int
    type: str
    factor: str | int  # its scale factor's point, or the power of ten itself
    writable: bool
    unit: str
    labels: dict[str, float]

    @property
    def signed(self) -> bool:
        return self.type.startswith(("int", "sunssf", "pad"))

    @property
    def absent(self) -> int:
        """The count that stands for "not implemented"."""
        if self.type.startswith(("string", "acc")):
            return 0
        return -(2 ** (16 * self.size - 1)) if self.signed else 2 ** (16 * self.size) - 1

    @property
    def reach(self) -> tuple[int, int]:
        highest = 2 ** (16 * self.size - self.signed) - 1
        return (-highest, highest) if self.signed else (0, highest - 1)

    def count_in(self, words: Sequence[int]) -> float:
        """Its count among a whole model's words, or NaN."""
        if len(words) < self.start + self.size:  # an older version of a model is shorter
            return math.nan
        data = struct.pack(f">{self.size}H", *words[self.start : self.start + self.size])
        if self.type == "float32":
            return struct.unpack(">f", data)[0]
        return math.nan if (count := int.from_bytes(data, signed=self.signed)) == self.absent else count

    def step(self, words: Sequence[int]) -> float:
        power = _fields(self.model)[self.factor].count_in(words) if isinstance(self.factor, str) else self.factor
        return 10.0**power if abs(power) <= 10 else math.nan

    def words(self, count: float | str) -> list[int]:
        if isinstance(count, str):
            data = count.encode()[: 2 * self.size].ljust(2 * self.size, b"\0")
        elif self.type == "float32":
            data = struct.pack(">f", count)
        else:
            whole = self.absent if math.isnan(count) else round(min(max(count, self.reach[0]), self.reach[1]))
            data = whole.to_bytes(2 * self.size, signed=self.signed)
        return list(struct.unpack(f">{self.size}H", data))


@functools.cache
def _fields(model: int) -> dict[str, _Field]:
    """A model's points, up to the first group that repeats."""
    file, fields = resources.files("sunspec2") / f"models/json/model_{model}.json", {}
    if not file.is_file():
        raise InputError(f"SunSpec has no model {model}.", "at")

    def add(group: dict[str, Any], prefix: str) -> bool:
        for point in group["points"]:
            start, name = sum(field.size for field in fields.values()), prefix + point["name"]
            labels = {symbol["name"]: symbol["value"] for symbol in point.get("symbols", ())}
            kind, writable, unit = point["type"], point.get("access") == "RW", point.get("units", "").strip()
            factor, labels = point.get("sf", 0), {} if kind.startswith("bitfield") else labels
            fields[name] = _Field(model, name, start, point["size"], kind, factor, writable, unit, labels)
        return all("count" not in each and add(each, f"{prefix}{each['name']}.") for each in group.get("groups", ()))

    add(json.loads(file.read_text("utf-8"))["group"], "")
    return fields


class SunspecLink(ModbusWire):
    LIBRARIES = ("pymodbus", "sunspec2")

    def usual(self, served: bool, watched: bool) -> dict[str, Any]:
        read = {"power": "701.W", "soc": "713.SoC", "voltage": "802.V", "temperature": "701.TmpCab"}
        # A device whose set-point is disabled runs as it pleases. So a rig's safe state is an enabled one of zero.
        setup = {"WSetMod": "WATTS", "WSetEnaRvrt": "ENABLED", "WSetRvrt": 0, "WSet": 0, "WSetEna": "ENABLED"}
        first = {"setup": [{"at": f"704.{name}", "value": value} for name, value in setup.items()]}
        write = ({"enable": "704.WSetEna"} if served else first) | {"power": "704.WSet"}
        return {"read": read, "write": write | ({"watchdog": "704.WSetRvrtTms"} if served or watched else {})}

    def locate(self, signal: Spot, n: int, quantity: str, written: bool) -> Place:
        model, _, name = (text := signal.nth(n)).partition(".")
        if not (model.isdecimal() and name):
            raise InputError(f"'{text}' is no point. Write MODEL.POINT, such as 701.W.", "at")
        if not (field := (fields := _fields(int(model))).get(name)):
            raise InputError(f"model {model} has no point '{name}'. {suggest(name, fields)}", "at")
        if field.type.startswith(("string", "pad", "ip", "eui", "float64")) or (written and not field.writable):
            raise InputError(f"{text} cannot be {'written' if written else 'read'} as a number.", "at")
        return Place(text, field, field.unit, labels=field.labels)

    def client(self, member: Member, pc: Pc) -> Client:
        return _SunspecClient(self, member, pc)

    def server(self, devices: Sequence[Backing]) -> Server:
        return ModbusServer({getattr(each.member.link, "unit"): _Models(each) for each in devices}, bool(self.serial))  # noqa: B009


class _SunspecClient(Client):
    def __init__(self, link: SunspecLink, member: Member, pc: Pc) -> None:
        self._registers, self._words = Registers(link, pc), dict[int, list[int]]()
        try:
            self._models = self._scan()
            for place in (point.place for point in (*member.read, *member.written)):
                if place.address.model not in self._models:
                    found = ", ".join(map(str, self._models))
                    raise ComponentError(f"it has no model {place.address.model} for {place.name}, only {found}")
        except BaseException:
            self.close()
            raise

    def read(self, points: Sequence[Point]) -> dict[Point, float]:
        fields = {point: point.place.address for point in points}
        words = {model: self._fetch(model) for model in dict.fromkeys(field.model for field in fields.values())}
        return {point: f.count_in(words[f.model]) * f.step(words[f.model]) for point, f in fields.items()}

    def write(self, numbers: Mapping[Point, float]) -> None:
        for point, number in numbers.items():
            field, name = point.place.address, point.place.name
            # A set-point's scale factor is read anew each time, since a changed one would multiply the power.
            count = number / field.step(self._fetch(field.model)) if number and field.factor else number
            if not field.reach[0] <= count <= field.reach[1]:
                raise ComponentError(f"{name} cannot hold {number:g}, as its scale factor is missing or too small")
            try:
                self._registers.write("holding", self._models[field.model].start + field.start, field.words(count))
            except Refused as error:
                raise ComponentError(f"it refuses {number:g} for {name}: {error}") from None

    def read_back(self, point: Point) -> float:
        return self.read([point])[point]

    def close(self) -> None:
        self._registers.close()

    def _scan(self) -> dict[int, range]:
        for base in _BASES:
            with contextlib.suppress(Refused):
                if self._registers.read("holding", base, 2) == _MARKER:
                    break
        else:
            raise ComponentError("it is no SunSpec device, as none of the registers 40000, 0 and 50000 says SunS")
        models, start = {}, base + 2
        with contextlib.suppress(Refused):  # some devices have no end marker
            for _ in range(_MOST_MODELS):
                if start > 65534 or (heading := self._registers.read("holding", start, 2))[0] == _END:
                    break
                models.setdefault(heading[0], range(start, start := start + 2 + heading[1]))
        return models

    def _fetch(self, model: int) -> list[int]:
        """The whole model, since its scale factors may change with its values."""
        extent, words = self._models[model], []
        for start in extent[::MOST_READ]:
            words += self._registers.read("holding", start, min(MOST_READ, extent.stop - start))
        return words


class _Models:
    """A served device's models, one after another from register 40000.

    The declared points are live. It also has a nameplate, and 704's set-point in per cent and its reversion.
    """

    def __init__(self, device: Backing) -> None:
        self._device, member, device.on_timeout = device, device.member, self._revert
        self._read, self._written = ({p.place.name: p for p in side} for side in (member.read, member.written))
        points = self._read | self._written
        self._values: dict[str, Any] = {name: device.number(point) for name, point in self._written.items()}
        self._values |= _nameplate(device, "704.WSet" in self._written)
        models = sorted({1, *(point.place.address.model for point in points.values())})
        self._fields: dict[str, tuple[int, _Field]] = {}  # each with its first register
        start = _BASES[0] + 2
        for model in sorted({*models, 702} if 704 in models else models):
            self._fields |= {f"{model}.{name}": (start + f.start, f) for name, f in _fields(model).items()}
            size = sum(field.size for field in _fields(model).values())
            self._values |= {f"{model}.ID": model, f"{model}.L": size - 2}
            start += size
        self._extent = range(_BASES[0], start + 2)
        self._choose_factors(points)

    def read(self, table: str, start: int, count: int) -> list[int]:
        self._check(table, start, count)
        words = dict(enumerate(_MARKER, self._extent.start)) | dict(enumerate((_END, 0), self._extent.stop - 2))
        for name, (first, field) in self._among(start, count):
            value = self._value(name)
            words.update(enumerate(field.words(value if isinstance(value, str) else value / self._step(field)), first))
        return [words[address] for address in range(start, start + count)]

    def write(self, table: str, start: int, values: list[int]) -> None:
        self._check(table, start, len(values))
        given, covered = {}, 0
        for name, (first, field) in self._among(start, len(values)):
            whole = start <= first and first + field.size <= start + len(values)
            if not (
                whole and field.writable and name in self._values and (name in self._written or field.model == 704)
            ):
                raise Refused(NO_ADDRESS)
            count, covered = field._replace(start=first - start).count_in(values), covered + field.size
            if not math.isfinite(count) or (field.labels and count not in field.labels.values()):
                raise Refused(BAD_VALUE)
            given[name] = count * self._step(field)
        if covered < len(values):
            raise Refused(NO_ADDRESS)
        self._values |= given
        self._pass_on(given)

    def _pass_on(self, given: Mapping[str, float]) -> None:
        values, numbers = self._values, dict(given)
        if "704.WSetMod" in values and any(name.startswith("704.WSet") for name in given):
            in_watts = values["704.WSetMod"] == 1
            numbers["704.WSet"] = values["704.WSet"] if in_watts else values["704.WSetPct"] / 100 * values["702.WMax"]
            numbers["704.WSetEna"] = values["704.WSetEna"]
        for name in sorted(numbers.keys() & self._written.keys()):
            self._device.take(self._written[name], numbers[name])

    def _check(self, table: str, start: int, count: int) -> None:
        if table != "holding" or start not in self._extent or start + count > self._extent.stop:
            raise Refused(NO_ADDRESS)

    def _revert(self) -> None:
        values = self._values
        values |= {name: self._device.number(p) for name, p in self._written.items() if p.quantity != "setup"}
        if "704.WSetMod" in values:
            values |= (reverted := {name: values[f"{name}Rvrt"] for name in _REVERTING})
            self._pass_on(reverted)

    def _among(self, start: int, count: int) -> list[tuple[str, tuple[int, _Field]]]:
        return [(name, at) for name, at in self._fields.items() if start - at[1].size < at[0] < start + count]

    def _value(self, name: str) -> Any:
        if name in self._read:
            if (number := self._device.number(self._read[name])) is None:
                raise Refused(FAILED)
            return number
        if name == "704.WSetRvrtRem" and name in self._values:
            return math.ceil(self._device.watchdog_left_s)
        if name == "713.WHAvail" and (soc := self._read.get("713.SoC")):
            return soc.decode(self._value("713.SoC")) * self._values["713.WHRtg"]
        return self._values.get(name, math.nan)

    def _step(self, field: _Field) -> float:
        return 10.0 ** (
            self._values.get(f"{field.model}.{field.factor}", 0) if isinstance(field.factor, str) else field.factor
        )

    def _choose_factors(self, points: Mapping[str, Point]) -> None:
        """Each scale factor is the finest with which all of its points hold their greatest values."""
        ratings, powers = self._device.ratings, dict[str, int]()
        for name, (_, field) in self._fields.items():
            if isinstance(field.factor, str) and (name in points or name in self._values):
                point = points.get(name)
                rating = ratings.get(point.quantity) if point else None
                greatest = abs(point.encode(rating)) if point and rating else max(abs(self._values.get(name, 0)), 100)
                power = max(math.ceil(math.log10(1.25 * greatest / field.reach[1])), 0 if greatest > 1e4 else -2)
                factor = f"{field.model}.{field.factor}"
                powers[factor] = max(power, powers.get(factor, power))
        self._values |= powers


def _nameplate(device: Backing, has_set_point: bool) -> dict[str, Any]:
    power_W, energy_Wh = device.ratings["power"], device.ratings["energy"]
    common = {"Mn": "packloop", "Md": "simulated pack", "Vr": metadata.version("packloop"), "SN": device.member.name}
    rates = (
        "702.WMaxRtg",
        "702.WMax",
        "702.WChaRteMaxRtg",
        "702.WDisChaRteMaxRtg",
        "802.WChaRteMax",
        "802.WDisChaRteMax",
    )
    setting = ("WSetEna", "WSetPct", "WSetRvrt", "WSetPctRvrt", "WSetEnaRvrt", "WSetRvrtRem")
    return (
        {f"1.{name}": text for name, text in common.items()}
        | {"701.ACType": 2, "701.St": 1, "701.InvSt": 3, "701.ConnSt": 1}  # three phases, on, running, connected
        | dict.fromkeys(rates, power_W)
        | dict.fromkeys(("713.WHRtg", "713.WHAvail", "802.WHRtg"), energy_Wh)
        | ({f"704.{name}": 0 for name in setting} | {"704.WSetMod": 1} if has_set_point else {})
    )
