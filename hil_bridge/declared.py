"""Whether a rig's declared devices give the bridge all that it needs. Nothing here opens one."""

from collections import Counter
from collections.abc import Iterator

from ..protocols import Context, InputError, Limits
from .devices.link import Member
from .devices.members import members_of
from .drivers.points import REFERENCES, Point
from .settings import RigSettings, TripSettings


class _Survey:
    def __init__(self, rig: RigSettings, cells: int) -> None:
        self.cells = cells
        self.members = [(name, member) for name, each in members_of(rig.devices, cells).items() for member in each]

    def points(self, side: str, *quantities: str) -> list[tuple[str, Point]]:
        """Each with its key in the scenario."""
        return [
            (f"devices.{name}.{side}.{point.quantity}", point)
            for name, member in self.members
            for point in (member.read if side == "read" else member.written)
            if point.quantity in quantities
        ]

    def cover(self, side: str, *quantities: str, shared: bool = False, again: bool = False) -> None:
        """Every cell needs one of these points. Unless it may be `shared`, it must be the cell's own."""
        points = self.points(side, *quantities)
        counts = Counter(cell for _, point in points for cell in point.cells if shared or len(point.cells) == 1)
        for cell in (cell for cell in range(self.cells) if counts[cell] != 1 and not (again and counts[cell])):
            key = next((key for key, point in points if cell in point.cells), "devices")
            if counts[cell]:
                raise InputError(f"cell {cell} has it twice. Give each device its own `cells`.", key)
            wanted = " or ".join(f"`{side}.{quantity}`" for quantity in quantities)
            cure = "Declare it" if key == "devices" else "Put {n} in `at`, give a `stride`, or list one for each cell"
            raise InputError(f"cell {cell} has no {wanted}{'' if shared else ' of its own'}. {cure}.", key)

    def refuse(self, side: str, *quantities: str, given: str) -> None:
        for key, _ in self.points(side, *quantities):
            raise InputError(f"`plant.rig.{given}` has this too. Keep one of the two.", key)


def check_declared(rig: RigSettings, cells: int, limits: Limits, period_s: float, held: bool) -> None:
    """Raise `InputError` for what is missing or unsafe. Its key is one of the whole scenario."""
    survey = _Survey(rig, cells)
    if rig.sensors:
        survey.refuse("read", "voltage", "temperature", "bus_voltage", given="sensors")
    else:
        survey.cover("read", "voltage")
        if survey.points("read", "temperature"):
            survey.cover("read", "temperature", shared=True)
        if not (held or survey.points("read", "bus_voltage")):
            raise InputError("none reads `bus_voltage`. If something else holds the bus, set bus.held.", "devices")
    if rig.converters:
        survey.refuse("write", *REFERENCES, "enable", given="converters")
        survey.refuse("read", *REFERENCES, given="converters")
    else:
        survey.cover("write", *REFERENCES)
        survey.cover("read", *REFERENCES, again=True)
        for key, point in survey.points("read", *REFERENCES):
            if len(point.cells) > 1:
                raise InputError("on a rig it must be each converter's own. Remove it, or make it a pattern.", key)
    if survey.points("read", "soc"):
        survey.cover("read", "soc")
    for key, _ in () if survey.points("read", "closed") else survey.points("write", "close"):
        raise InputError("nothing confirms it. Declare the contactors' state as `read.closed`.", key)
    for name, member in survey.members:
        if member.watchdog_s and member.watchdog_s < (least_s := 3 * max(member.period_s, period_s)):
            raise InputError(f"a healthy device would stop. Allow {least_s:g} s.", f"devices.{name}.watchdog_s")
    _check_ranges(survey, rig.trip, limits)


def _check_ranges(survey: _Survey, trip: TripSettings, limits: Limits) -> None:
    """A value that saturates would hide a trip level, or quietly cut a reference."""
    needs = {
        "voltage": [limits.voltage_V[1] + trip.voltage_margin_V],
        "temperature": [limits.temperature_K[1] + trip.temperature_margin_K],
        "current": limits.current_A,
        "power": [current_A * limits.voltage_V[1] for current_A in limits.current_A],
    }
    for key, point in survey.points("read", *needs) + survey.points("write", *needs):
        ends = sorted(point.gain * end + point.offset for end in (point.place.lowest, point.place.highest))
        for value in (value for value in needs[point.quantity] if not ends[0] <= value <= ends[1]):
            raise InputError(
                f"{point.place.name} holds {ends[0]:.5g} to {ends[1]:.5g} {point.unit}, and the limits call for "
                f"{value:.5g} {point.unit}. Check its `scale`, `unit` and `type`, or narrow `limits`.",
                key,
            )


def declared_warnings(rig: RigSettings, context: Context) -> Iterator[str]:
    survey = _Survey(rig, context.pack.cells)
    drivers: dict[str, Member] = {
        name: member for name, member in survey.members if any(p.quantity in REFERENCES for p in member.written)
    }
    for name, member in drivers.items():
        if not member.watchdog_s:
            yield (
                f"devices.{name} has no watchdog, so it goes on with its last reference if this PC or the cable "
                "fails. If it has one, give `watchdog_s`"
            )
        if not context.bus.held and member.period_s > context.period_s:
            yield (
                f"devices.{name} is written every {member.period_s:g} s, which is slower than the loop that holds the "
                "bus, so that may oscillate. Match the two periods, or set `bus.held`"
            )
    if not (rig.sensors or survey.points("read", "temperature")):
        yield "no device reads a `temperature`, so a cell that overheats goes unseen, and the air's is recorded"
    if rig.sensors and not rig.converters and rig.trip.response_s:
        yield "the probe cannot run through declared converters, so fit a pull-down at each voltage input"
