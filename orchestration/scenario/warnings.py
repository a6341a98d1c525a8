"""What is valid in a scenario, but is unlikely to be meant."""

import math
from collections.abc import Iterator

import numpy as np

from ...components.controller import Controller
from ...components.demand.demand import Demand
from ...components.demand.powers import Powers
from ...components.model.pack.cells import cell_type
from ...components.model.pack.rating import Rating, rated_current_A, rating_of
from ...components.model.pack.settings import drains, full_power_W
from ...components.planner.planner import Planner
from ...components.plant import Plant, true_pack
from ...protocols.units import number, quantity, quantity_range
from .loop import Loop, about
from .scenario import Scenario

_MANY_STEPS = 1e8
_MOST_SAMPLES = 200_000  # of the load, whose first steps stand for a longer run
# A scenario writes these keys out by itself, so their values do not show that the user meant anything by them.
_ALWAYS_FILLED = {
    "period_s",
    "kp_W_per_V",
    "ki_W_per_Vs",
    "step_s",
    "lookahead_s",
    "warm_start",
    "weights",
    "policy_settings",
}
_FINER = 10.37  # than a step, and off the beat of any round period


def warnings_of(scenario: Scenario) -> list[str]:
    """A sentence or two for each setting that is valid but implausible, those of the components included."""
    found = [*scenario.reading_warnings]
    for name, loop in scenario.loops.items():
        rating = rating_of(loop.pack, loop.limits)
        own = [*_cells(loop, rating), *_conditions(loop), *_bus(loop, rating), *_demand(loop, rating)]
        found += [about(name, text) for text in (*own, *_periods(loop), *_idle_keys(loop))]
    for name, part in scenario.parts.items():
        if part.kind:
            with part.blamed_for("its warnings", part.key):
                found += [
                    about(part.loop, str(text)) for text in part.kind.warnings(part.settings, scenario.context(name))
                ]
    return [_sentence(text, scenario) for text in dict.fromkeys(found)]


def _sentence(text: str, scenario: Scenario) -> str:
    is_named = text.partition(": ")[0] in scenario.loops
    return f"{text[:1] if is_named else text[:1].upper()}{text[1:].rstrip('.')}."


def _cells(loop: Loop, rating: Rating) -> Iterator[str]:
    pack, limits = loop.pack, loop.limits
    rated_A, ocv_V = rated_current_A(limits), rating.nominal_V
    if not limits.voltage_V[0] < ocv_V < limits.voltage_V[1]:
        yield (
            f"at half charge a cell rests at {quantity(ocv_V / pack.series, 'V')}, outside its voltage limits. "
            "`limits.voltage_V` is for one cell of a module"
        )
    if not 1e-3 <= (c_rate := rated_A / float(np.median(pack.capacity_Ah))) <= 100:
        yield (
            f"the current limit is {number(c_rate, 3)} times the capacity in Ah. Check that both are for one cell, "
            "and are in A and Ah"
        )
    converter_drop = float(np.median(pack.converter_resistance_ohm)) * rated_A / ocv_V
    if converter_drop > 0.1 and not loop.settings.plant.converter.replaces_resistance:
        yield (
            f"at the rated current a converter would lose {quantity(converter_drop, 'fraction', 3)} of the power, "
            "where a real one loses 1 to 3 %. Lower `pack.converter_resistance_ohm`, or leave it out"
        )
    if (sag := float(np.median(pack.cell_resistance_ohm(np.full(pack.cells, 0.5)))) * rated_A / ocv_V) > 0.5:
        yield (
            f"at the rated current a cell would sag by {quantity(sag, 'fraction', 3)} of its voltage. Check that "
            "its resistance is in Ω, and that it suits `limits.current_A`"
        )


def _conditions(loop: Loop) -> Iterator[str]:
    pack, limits, settings = loop.pack, loop.limits, loop.settings
    air_K = _air_range_K(loop)
    if air_K[0] < limits.temperature_K[0] or air_K[1] > limits.temperature_K[1]:
        reached_K = air_K[1] if air_K[1] > limits.temperature_K[1] else air_K[0]
        yield (
            f"the air reaches {quantity(reached_K, 'K', 3)}, outside the cells' limits of "
            f"{quantity_range(*limits.temperature_K, 'K')}, so it may hold them back"
        )
    of_one_cell = settings.limits.current_A or limits.current_A
    yield from cell_type(settings.pack.cell).valid.exceeded(temperature_K=air_K, current_A=of_one_cell, soc=limits.soc)
    for values, (low, high), unit, what in (
        (pack.initial_soc, limits.soc, "fraction", "initial SoC"),
        (pack.initial_temperature_K, limits.temperature_K, "K", "initial temperature"),
    ):
        if (outside := np.flatnonzero((values < low) | (values > high))).size:
            yield (
                f"the {what} is outside the limits of {quantity_range(low, high, unit)} for {outside.size:,} of the "
                f"{pack.cells:,} cells, such as cell {outside[0]} at {quantity(values.item(outside[0]), unit)}"
            )


def _air_range_K(loop: Loop) -> tuple[float, float]:
    """The coldest and the warmest hour of the true air, in the first year."""
    plant, duration_s = loop.settings.plant, loop.settings.duration_s
    pack, shifts_K = true_pack(plant, loop.context("plant"))[0], [0.0]
    if shift_K := plant.thermal.air_shift_K(pack, duration_s):
        starts_s = range(0, math.ceil(min(duration_s, 365 * 86_400)), 3600)
        shifts_K = [shift_K(start_s, min(start_s + 3600, duration_s)) for start_s in starts_s]
    return float(pack.ambient_K.min()) + min(shifts_K), float(pack.ambient_K.max()) + max(shifts_K)


def _bus(loop: Loop, rating: Rating) -> Iterator[str]:
    settings, bus = loop.settings, loop.bus
    controller, loop_s = settings.controller, max(settings.plant.period_s, settings.controller.period_s)
    if bus.settled:
        if controller.kp_W_per_V is not None or controller.ki_W_per_Vs is not None:
            yield "the controller's gains have no effect on a settled bus. Remove them, or set `bus.model` to dynamic"
        if not issubclass(loop.parts["plant"].kind or object, Plant):
            yield (
                "on a settled bus the controller sends shares in place of currents, and your plant must serve the load "
                "by them. If it follows `current_A`, set `bus.model` to dynamic"
            )
        return
    cure = "Shorten the step, or set `bus.model` to settled if the plant and the controller are the built-in ones"
    if (stored_Wh := bus.capacitance_F * bus.voltage_V**2 / 7200) > 0.1 * rating.energy_Wh:
        yield (
            f"the bus's capacitor holds {quantity(stored_Wh, 'Wh', 3)} beside the cells' "
            f"{quantity(rating.energy_Wh, 'Wh', 3)}, so it can hide an overload. {cure}"
        )
    if drains(bus.capacitance_F, bus.voltage_V, full_power_W(loop.pack.cells, loop.limits), loop_s):
        yield (
            f"the pack's full power would drain the bus's capacitor within one step of {quantity(loop_s, 's')}, so "
            f"an unforecast load can collapse the bus. {cure}"
        )
    elif (controller.kp_W_per_V or 0.0) * loop_s > bus.capacitance_F * bus.voltage_V:
        yield (
            f"`controller.kp_W_per_V` corrects more than the whole error in one step of {quantity(loop_s, 's')}, so "
            "the bus will oscillate. Lower it, or leave it out"
        )


def _demand(loop: Loop, rating: Rating) -> Iterator[str]:
    settings, part = loop.settings, loop.parts["demand"]
    if part.kind is not Demand:
        return
    step_s = max(settings.plant.period_s, part.clock.period_s)
    steps = int(min(max(settings.duration_s / step_s, 1), _MOST_SAMPLES))
    quiet = settings.demand.model_copy(update={"noise_W": 0.0})
    load = Powers(quiet, loop.context("demand")).load
    power_W = load.mean_power_W(step_s * np.arange(steps + 1, dtype=np.float64))
    fine_W = load.mean_power_W(
        step_s / _FINER * np.arange(min(int(_FINER * steps), _MOST_SAMPLES) + 1, dtype=np.float64)
    )
    lowest_W, highest_W = min(power_W.min(), fine_W.min()), max(power_W.max(), fine_W.max())
    charge_W = 0.0 if settings.demand.site and not settings.demand.site.schedule else -lowest_W  # it is optional
    for asked_W, most_W, way in ((highest_W, rating.discharge_W, "give"), (charge_W, rating.charge_W, "take")):
        if asked_W > 1.15 * most_W:  # a full cell has about a tenth more power than one at half charge
            yield (
                f"the demand asks the pack to {way} {quantity(asked_W, 'W')}, and at half charge it can {way} only "
                f"{quantity(most_W, 'W')}. Check the demand's unit and scale, and the pack's size"
            )
    peak_W = max(highest_W, -lowest_W)
    if 0 < peak_W < 1e-3 * rating.discharge_W and steps < _MOST_SAMPLES:
        yield (
            f"the demand is at most {quantity(peak_W, 'W')}, and the pack can give "
            f"{quantity(rating.discharge_W, 'W')}. Check that the demand is in W, and not in kW or MW"
        )
    coarse_W = power_W[: max(round(len(fine_W) / _FINER), 1)]
    if np.mean(coarse_W**2) < 0.8 * np.mean(fine_W**2):
        key = "demand" if part.clock.period_s > settings.plant.period_s else "plant"
        yield (
            f"the demand changes faster than a step of {quantity(step_s, 's')}, which averages its peaks of "
            f"{quantity(peak_W, 'W', 3)} away, so the loss will be too low. Shorten `{key}.period_s`"
        )


def _periods(loop: Loop) -> Iterator[str]:
    settings = loop.settings
    duration, planner = quantity(settings.duration_s, "s"), settings.planner
    if settings.plant.period_s > settings.duration_s:
        yield f"the plant's step of {quantity(settings.plant.period_s, 's')} is longer than the run of {duration}"
    if (planner.delay_s or 0.0) >= settings.duration_s and planner.method != "equal":
        yield (
            f"no plan takes effect within the run of {duration}, so the cells share equally. Shorten "
            "`planner.period_s` or `planner.delay_s`"
        )
    fastest = min(loop.parts.values(), key=lambda part: part.clock.period_s)
    if (steps := settings.duration_s / fastest.clock.period_s) > _MANY_STEPS and settings.mode == "lockstep":
        yield (
            f"'{fastest.name}' will take {number(steps, 2)} steps, which needs hours. For a long run, raise "
            f"`{fastest.key}.period_s`: a step of a minute loses only the detail within it"
        )


def _idle_keys(loop: Loop) -> Iterator[str]:
    """The keys of a built-in component that were set, although the user's own stands in its place."""
    for role, built_in in (("plant", Plant), ("controller", Controller), ("planner", Planner)):
        section, defaults = getattr(loop.settings, role), built_in.Settings()
        # An FMU refuses the plant's keys, and beside a rig's keys they may be meant for its emulator.
        if role == "plant" and (section.fmu or section.rig):
            continue
        if not section.is_own or isinstance(loop.parts[role].settings, built_in.Settings):
            continue
        for key in built_in.Settings.model_fields:
            if key not in _ALWAYS_FILLED and getattr(section, key) != getattr(defaults, key):
                yield (
                    f"`{role}.{key}` has no effect, since your own {role} does not take it. Remove it, or subclass "
                    f"`packloop.{built_in.__name__}`"
                )
