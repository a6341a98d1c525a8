"""From a declaration to its devices, with every pattern spelt out as points."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

from ...protocols import InputError
from ...protocols.errors import keyed, require_extra, suggest
from ..drivers.points import FLAG, OF_THE_WHOLE_DEVICE, READ, WRITTEN, Place, Point
from .link import Link, Member
from .settings import DeviceSettings
from .signal import Signal, Spot, conversion

MOST_POINTS = 20_000  # of one declaration
_PROTOCOLS_OWN = ("stride", "type", "table", "bit")


def members_of(devices: Mapping[str, DeviceSettings], cells: int) -> dict[str, list[Member]]:
    """The devices of each declaration, for a pack of so many cells. Raises `InputError` for one that cannot work."""
    found: dict[str, list[Member]] = {}
    at_address: dict[str, list[Link]] = {}
    for name, device in devices.items():
        with keyed(f"devices.{name}"):
            require_extra("hil", f"a device on `{device.protocol}`", *device.link.LIBRARIES)
            found[name] = _members(name, device, cells)
            with keyed(device.protocol):
                for link in (member.link for member in found[name]):
                    if others := at_address.setdefault(link.address, []):
                        link.check_sharing(others)
                    others.append(link)
    return found


def _members(name: str, device: DeviceSettings, cells: int) -> list[Member]:
    first, last = device.cells or (0, cells - 1)
    if not 0 <= first <= last < cells:
        raise InputError(f"the pack has cells 0 to {cells - 1}. Write [first, last].", "cells")
    with keyed(device.protocol):
        links, own = device.link.each(), range(first, last + 1)
    if len(own) % len(links):
        raise InputError(f"{len(links)} devices cannot share {len(own)} cells evenly. Declare them apart.", "cells")
    if not (device.read or device.write):
        signals = device.link.usual(device.serve, bool(device.watchdog_s))
        usual = DeviceSettings.model_validate({device.protocol: device.link, "serve": True, **signals})
        device = device.model_copy(update={"read": usual.read, "write": usual.write})
    entries = [each for side in (device.read, device.write) for signals in side.values() for each in signals]
    if sum(each.count or len(own) if each.is_pattern else 1 for each in entries) > MOST_POINTS:
        raise InputError(f"it has more than {MOST_POINTS:,} values. Declare it for fewer `cells`.")
    for index, fault in enumerate(device.faults):
        if fault.cell is not None and fault.cell not in own:
            raise InputError(f"the device has cells {first} to {last}.", f"faults.{index}.cell")
        needed = {"alarm": "alarm", "opened": "closed", "welded": "closed", "out": "in_service"}.get(fault.kind)
        needed = fault.signal if fault.kind in ("lost", "invalid", "frozen") else needed
        if needed and needed not in device.read:
            raise InputError(f"the device reads no `{needed}`. {suggest(needed, device.read)}", f"faults.{index}")
    members = []
    for index, (link, part) in enumerate(zip(links, _shared_out(own, len(links)), strict=True)):
        read, written = (_side(device, link, part, key) for key in ("read", "write"))
        label = f"{name}[{index}]" if len(links) > 1 else name
        members.append(Member(label, link, part, read, written, device.period_s, device.watchdog_s))
    return members


def _shared_out(cells: range, count: int) -> list[range]:
    edges = [-(-len(cells) * k // count) for k in range(count + 1)]
    return [cells[start:stop] for start, stop in itertools.pairwise(edges)]


def _side(device: DeviceSettings, link: Link, cells: range, key: str) -> tuple[Point, ...]:
    points: list[Point] = []
    for quantity, signals in getattr(device, key).items():
        with keyed(f"{key}.{quantity}"):
            each = [(s, n) for s in signals for n in range((s.count or len(cells)) if s.is_pattern else 1)]
            if whole := quantity in OF_THE_WHOLE_DEVICE:
                parts = [cells] * len(each)
            elif not 0 < len(each) <= len(cells):
                raise InputError(f"it has {len(each)} values for {len(cells)} cells.")
            else:
                parts = _shared_out(cells, len(each))
            new = [_point(device, link, *one, quantity, part, key) for one, part in zip(each, parts, strict=True)]
            if not whole and len({point.place.name for point in new}) < len(new):
                raise InputError("it names one place twice. Give each cell its own.")
            points += new
    flags = {point.valid.place.name: point.valid for point in points if point.valid}  # several may share one
    points = [replace(point, valid=flags[point.valid.place.name]) if point.valid else point for point in points]
    return (*points, *flags.values())


def _point(device: DeviceSettings, link: Link, signal: Signal, n: int, quantity: str, cells: range, key: str) -> Point:
    for name in _PROTOCOLS_OWN:
        if getattr(signal, name) is not None and name not in link.SIGNAL_KEYS:
            raise InputError(f"a device on `{device.protocol}` has no such key.", name)
    place, unit = link.locate(signal, n, quantity, key == "write"), {"read": READ, "write": WRITTEN}[key][quantity]
    if unit != FLAG and (signal.active or signal.inactive):
        raise InputError("only a flag has `active` and `inactive` values.")
    try:
        gain, offset = conversion(unit, signal.unit or place.unit)
    except InputError as error:
        raise InputError(f"{place.name}: {error.message}") from None
    period_s = signal.period_s or place.period_s or device.period_s
    valid = None
    if signal.valid and key == "read":
        with keyed("valid"):
            valid = _validity(link, signal.valid, n, cells, signal.period_s, device.period_s)
    return Point(
        quantity,
        unit,
        cells,
        place,
        period_s,
        gain * signal.scale,
        gain * signal.offset + offset,
        gain * (signal.resolution or place.step * abs(signal.scale)),
        *_truth(signal, place),
        signal.invalid,
        valid,
        signal.stale_s,
        signal.stuck_s,
        _number(signal.value, place, "value"),
    )


def _validity(link: Link, spot: Spot, n: int, cells: range, period_s: float | None, usual_s: float) -> Point:
    place = link.locate(spot, n, "valid", False)
    active, inactive = _truth(spot, place)
    if not (active or inactive):  # a flag's name may say the opposite of its value table
        active = tuple(number for label, number in place.labels.items() if label.lower() == "valid")
        if not active and "invalid" in place.name.lower():
            raise InputError(f"nothing says which value of {place.name} means valid. Give it as `active`.")
    return Point("valid", FLAG, cells, place, period_s or place.period_s or usual_s, active=active, inactive=inactive)


def _truth(spot: Spot, place: Place) -> tuple[tuple[float, ...], tuple[float, ...]]:
    active, inactive = (tuple(_number(v, place, key) for v in getattr(spot, key)) for key in ("active", "inactive"))
    if set(active) & set(inactive):
        raise InputError("a value cannot be both `active` and `inactive`.")
    return active, inactive


def _number(value: float | str, place: Place, key: str) -> float:
    if not isinstance(value, str):
        return value
    if value not in place.labels:
        raise InputError(f"{place.name} has no value named '{value}'. {suggest(value, place.labels)}", key)
    return place.labels[value]
