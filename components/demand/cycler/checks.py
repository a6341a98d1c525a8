"""Whether a protocol suits its pack."""

import math

from ....protocols import Context, InputError
from ....protocols.units import quantity, quantity_range
from ..protocol.wording import Amount, Step
from ..settings import Constant, DemandSettings

_COARSE_SOC = 0.02  # a period that moves the SoC by more makes a step overshoot its condition noticeably


def of_module(step: Step, context: Context) -> Step:
    """The step in a module's amperes and volts. 1C is the mean of `pack.capacity_Ah`."""
    pack = context.pack
    factors = {"C": float(pack.capacity_Ah.mean()), "A": pack.parallel, "V": pack.series}

    def scaled(amount: Amount) -> Amount:
        return Amount(amount.value * factors.get(amount.unit, 1), "A" if amount.unit == "C" else amount.unit)

    return step._replace(level=scaled(step.level), until=tuple(map(scaled, step.until)))


def check_protocol(settings: DemandSettings, context: Context) -> None:
    assert settings.protocol
    if settings.site:
        raise InputError("a protocol says all that the pack does. Remove one of the two.", "site")
    for key, step in settings.protocol.written():
        if step.action == "hold" and not _is_allowed(step.level.value, context):
            fault = f"'{step.text}' is outside {_voltage_limits(context)}. Change it, or `limits.voltage_V`."
            raise InputError(fault, f"protocol.{key}")


def protocol_warnings(settings: DemandSettings, context: Context) -> list[str]:
    assert settings.protocol
    found = [
        f"the step '{step.text}' {doubt}" for _, step in settings.protocol.written() if (doubt := _doubt(step, context))
    ]
    defaults = DemandSettings(profile=Constant(power_W=0))
    if idle := [key for key in ("profile", "noise_W", "forecast") if getattr(settings, key) != getattr(defaults, key)]:
        found.append(f"`demand.{idle[0]}` has no effect, since the protocol sets the load")
    return list(dict.fromkeys(found))


def _doubt(step: Step, context: Context) -> str:
    (level, unit), period_s, limits = of_module(step, context).level, context.period_s, context.limits
    if unit == "A" and level > (most_A := abs(limits.current_A[step.sign > 0])) * (1 + 1e-9):
        return f"will be held to a cell's limit of {quantity(most_A / context.pack.parallel, 'A')}"
    if any(unit == "V" and not _is_allowed(value, context) for value, unit in step.until):
        return f"cannot reach its voltage within {_voltage_limits(context)}. Check that it is one cell's"
    periods = step.duration_s / period_s
    if periods < math.inf and abs(periods - round(periods)) > 1e-6:
        lasts = quantity(math.ceil(periods) * period_s, "s", 6)
        return f"will last {lasts}, as a step ends with one of the plant's periods. Shorten `plant.period_s`"
    current_A = level / (context.pack.cells * context.pack.ocv_curve_V.mean()) if unit == "W" else level
    moved = current_A * period_s / 3600 / context.pack.capacity_Ah.mean()
    if step.until and step.sign and moved > _COARSE_SOC:
        return f"may pass its condition by {quantity(moved, 'fraction', 2)} of SoC. Shorten `plant.period_s`"
    return ""


def _is_allowed(cell_V: float, context: Context) -> bool:
    low_V, high_V = context.limits.voltage_V
    return low_V - 1e-9 <= cell_V * context.pack.series <= high_V + 1e-9


def _voltage_limits(context: Context) -> str:
    low_V, high_V = (volts / context.pack.series for volts in context.limits.voltage_V)
    return f"the limits of {quantity_range(low_V, high_V, 'V')}"
