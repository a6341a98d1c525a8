"""What the verdict says of the margins that were kept from the limits."""

from collections.abc import Iterator

from ...protocols.units import quantity
from .findings import Finding
from .stored.summary import Summary

_MOST_WITHHELD = 0.25  # of the energy between the limits


def margin_findings(summary: Summary) -> Iterator[Finding]:
    if not (margins := summary.get("margins")):
        return
    (down, up), cost_Wh, usable_Wh = margins["soc"], summary["margin_Wh"], margins["usable_Wh"]
    kept = [
        quantity(margins[key], unit, 2) for key, unit in (("temperature_K", "ΔK"), ("voltage_V", "V")) if margins[key]
    ]
    if down or up:
        kept.append(f"{quantity(down, 'fraction', 2)} of SoC when low and {quantity(up, 'fraction', 2)} when high")
    if not kept:
        return
    text = f"For what the readings leave unknown, the cells stay inside their limits by {', '.join(kept)}. "
    if not cost_Wh > 1e-6 * usable_Wh:
        yield Finding("Margins", f"{text}At a light load that withholds no energy.")
        return
    text += f"That withholds {quantity(cost_Wh, 'Wh', 3)}, or {quantity(cost_Wh / usable_Wh, 'fraction', 2)}, of the "
    text += f"{quantity(usable_Wh, 'Wh', 3)} between the limits."
    if cost_Wh > _MOST_WITHHELD * usable_Wh:
        cure = "State smaller errors for the sensors, or lower `plant.margin_factor`."
        if summary.get("soc_error_rms") is not None:
            cure = "If the first SoC is well known, lower `plant.estimator.initial_soc_std`. Or widen `limits.soc`."
        yield Finding("Margins", f"{text} {cure}", "warning")
    else:
        yield Finding("Margins", text)
