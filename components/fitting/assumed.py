"""What a fit's tests could not determine, and what stands in its place, by the key that it concerns."""

from typing import Any

import numpy as np

from ...protocols.units import quantity_range
from .circuit import TYPICAL_ACTIVATION_J_PER_MOL
from .heat import Shown
from .placing import Placing
from .recording import Recording
from .voltage import Circuit


def of_circuit(circuit: Circuit, placing: Placing, valid: dict[str, Any], given_Ah: float | None) -> dict[str, str]:
    assumed, ends = {}, quantity_range(circuit.ocv_V[0], circuit.ocv_V[-1], "V", 3)
    if given_Ah is None and np.ptp(circuit.ocv_V) < 0.15 * circuit.ocv_V[-1]:
        assumed["capacity_Ah"] = (
            f"The tests span an OCV of only {ends}, which is taken for empty to full. If the cell holds more, add a "
            "discharge from full to empty, or give the capacity."
        )
    if valid["current_A"][0] > -placing.capacity_Ah / 10:
        assumed["limits"] = "The tests hardly charge the cell, so it is taken to charge as it discharges, at up to C/2."
    if placing.soc[0] > 0.05:
        assumed["ocv_V"] = f"No test is placed below SoC {placing.soc[0]:.2f}, so the OCV there is a guess."
    if placing.resistance_ohm is None or circuit.level_std > 0.5:
        assumed["resistance_ohm"] = (
            "No test has a sizeable step of current, so the resistance cannot be told from the OCV, and is mostly "
            "that of a typical cell. Add a pulse test or a drive cycle."
        )
    elif placing.at_one_current:
        assumed["resistance_ohm"] = (
            "The tests have one current and hardly a rest, and that cannot tell the resistance from the OCV. The cell "
            "is right at this current, and a guess at others. Add a pulse test, or a discharge at another rate."
        )
    elif valid["soc"][0] > 0.1 or valid["soc"][1] < 0.9:
        assumed["resistance_ohm"] = (
            f"The cell was under load only from SoC {valid['soc'][0]:g} to {valid['soc'][1]:g}. Beyond that range "
            "the resistances go on smoothly, and are a guess."
        )
    return assumed


def of_surroundings(
    recordings: list[Recording], valid: dict[str, Any], with_temperature: bool, effect_shown: bool, heat_shown: Shown
) -> dict[str, str]:
    assumed, at = {}, f"The tests were all at about {np.mean(valid['temperature_C']):z.0f} °C"
    if unknown := [each.name for each in recordings if each.temperature_K is None and each.ambient_K is None]:
        assumed["valid"] = f"No temperature is given in {', '.join(unknown)}, so the air is taken to be at 25 °C."
    if not with_temperature:
        assumed["temperature"] = f"{at}, so the resistances do not depend on temperature. Add a colder test."
    elif not effect_shown:
        assumed["temperature"] = (
            "The tests show little of what temperature does, so no activation energy can be found from them alone. It "
            f"rests on the cell's own warming and on a typical {TYPICAL_ACTIVATION_J_PER_MOL / 1000:g} kJ/mol. Add a "
            "colder pulse test."
        )
    if heat_shown == "cooling":
        assumed["heat_capacity_J_per_K"] = (
            "The cell's warming is small beside the other swings of its temperature. It shows only that the cell is "
            "well cooled, so the thermal resistance is rough, and the heat capacity is that of a typical cell. Add a "
            "test at a higher current, with a thermometer in the air too."
        )
    elif heat_shown == "nothing":
        assumed["heat_capacity_J_per_K"] = (
            "The tests do not show the cell warming, so the heat capacity and the thermal resistance are those of a "
            "typical cell of this energy in gently moving air. Add a test with a thermometer on the cell."
        )
    return assumed
