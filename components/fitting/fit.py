"""From tests to the keys of a cell file, with what the tests could not determine."""

import math
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...protocols import Array, InputError
from ...protocols.settings import ZERO_CELSIUS_K
from ...protocols.system import REFERENCE_K
from ...protocols.units import quantity, quantity_range
from ...protocols.validation import validate
from ..model.pack.cells import CELL_FORMAT, CellType
from .circuit import LOG_TIME, OCV_SOC, RESISTANCE_SOC, TYPICAL_ACTIVATION_J_PER_MOL, knots_ohm
from .heat import air_K, fit_heat, likely_temperature_K, typical_heat
from .placing import Placing, fullest_soc, leave_out_short_charge, place
from .recording import Recording, in_bins
from .trial import Trial, try_cell
from .voltage import ACTIVATION_STD, Circuit, fit_circuit

_TELLING_SPAN_K = 8.0  # tests must differ by this much in temperature to show what it does
_HOPELESS = 0.025  # an error of this share of the voltage, and of half the sag, is no fit


class Fit(NamedTuple):
    keys: dict[str, Any]
    assumed: dict[str, str]  # by the key that it concerns
    trials: list[Trial]


def fit_recordings(
    fitted: list[Recording], unseen: list[Recording], pairs: int | None, capacity_Ah: float | None
) -> Fit:
    """Fit a cell to the `fitted` tests, and try it on those and on the `unseen` ones.

    The number of RC `pairs` and the capacity are found from the tests unless they are given. Raises `InputError`, with
    the name of the test at fault, if no sound cell comes out.
    """
    for recording in fitted:
        leave_out_short_charge(recording)
    placing = place(fitted, capacity_Ah)
    usual_heat = typical_heat(placing.capacity_Ah * placing.ocv_V.mean())
    temperatures_K = [
        recording.temperature_K
        if recording.temperature_K is not None
        else likely_temperature_K(recording, placing.resistance_ohm or 0.0, usual_heat)
        for recording in fitted
    ]
    known_K = [air_K(each) if each.temperature_K is None else each.temperature_K for each in fitted]
    span_K = float(np.ptp([np.median(kelvin) for kelvin in known_K]))
    with_temperature = span_K > _TELLING_SPAN_K or all(recording.temperature_K is not None for recording in fitted)
    with threadpool_limits(1):  # the matrices are small, and more threads only wait for each other
        circuit = fit_circuit(fitted, placing, temperatures_K if with_temperature else None, pairs)
    socs = [top - each.drawn_Ah / placing.capacity_Ah for each, top in zip(fitted, circuit.fullest_soc, strict=True)]
    heat = fit_heat(fitted, [np.interp(soc, OCV_SOC, circuit.ocv_V) for soc in socs])

    def measured(values: list[Array]) -> Array:
        return np.concatenate([rows[each.counted_s > 0] for rows, each in zip(values, fitted, strict=True)])

    currents_A, soc = measured([each.current_A for each in fitted]), measured(socs)
    loaded = np.abs(currents_A) >= min(placing.capacity_Ah / 10, np.abs(currents_A).max() / 2)
    low_C, high_C = (float(end(measured(known_K))) - ZERO_CELSIUS_K for end in (np.min, np.max))
    valid = {
        "soc": np.clip([soc[loaded].min(), soc[loaded].max()], 0, 1).round(2).tolist(),
        "current_A": _rounded([min(currents_A.min(), 0.0), max(currents_A.max(), 0.0)], 3),
        "temperature_C": [round(low_C), round(high_C)],
    }
    knots_C = (
        list(range(math.floor(low_C / 10) * 10, math.floor(high_C / 10) * 10 + 11, 10)) if with_temperature else []
    )
    keys = {
        "format": CELL_FORMAT,
        "capacity_Ah": _rounded(placing.capacity_Ah, 5),
        "ocv_V": {"soc": OCV_SOC.tolist(), "values": _rounded(circuit.ocv_V, 5)},
        "resistance_ohm": _table(circuit.parts[0], knots_C),
        "rc_pairs": [
            {"time_constant_s": _rounded(np.exp(part[LOG_TIME])), "resistance_ohm": _table(part, knots_C)}
            for part in circuit.parts[1:]
        ],
        **{key: _rounded(value, 3) for key, value in (heat or usual_heat)._asdict().items()},
        "limits": _limits(fitted, circuit, placing.capacity_Ah),
        "valid": valid,
    }
    cell = validate(CellType, keys)
    trials = [try_cell(cell, each, top, True) for each, top in zip(fitted, circuit.fullest_soc, strict=True)]
    _refuse_failure(trials, circuit)
    trials += [try_cell(cell, each, min(fullest_soc(each, OCV_SOC, circuit.ocv_V), 1.0), False) for each in unseen]

    assumed = _assumed_of_circuit(circuit, placing, valid, capacity_Ah)
    shown = (
        span_K > _TELLING_SPAN_K and placing.resistance_ohm is not None and circuit.activation_std < ACTIVATION_STD / 2
    )
    assumed |= _assumed_of_surroundings(fitted, valid, with_temperature, shown, heat is not None)
    return Fit(keys, assumed, trials)


def _rounded(values: Any, digits: int = 4) -> Any:
    return [_rounded(value, digits) for value in values] if np.ndim(values) else float(f"{values:.{digits}g}")


def _table(part: Array, knots_C: list[int]) -> dict[str, Any]:
    if not knots_C:
        return {"soc": RESISTANCE_SOC.tolist(), "values": _rounded(knots_ohm(part, REFERENCE_K))}
    values = _rounded([knots_ohm(part, celsius + ZERO_CELSIUS_K) for celsius in knots_C])
    return {"soc": RESISTANCE_SOC.tolist(), "temperature_C": knots_C, "values": values}


def _limits(recordings: list[Recording], circuit: Circuit, capacity_Ah: float) -> dict[str, Any]:
    """What the tests reached: the voltage over a second, and the current over ten."""
    volts = np.concatenate([in_bins(each).mean(each.voltage_V) for each in recordings] + [circuit.ocv_V])
    held_A = np.concatenate([in_bins(each, 10.0).mean(each.current_A) for each in recordings])
    charging_A = held_A.min() if held_A.min() < -capacity_Ah / 10 else -capacity_Ah / 2
    discharging_A = held_A.max() if held_A.max() > capacity_Ah / 10 else capacity_Ah / 2
    return {
        "current_A": _rounded([charging_A, discharging_A], 2),
        "voltage_V": _rounded([np.nanmin(volts), np.nanmax(volts)], 3),
    }


def _assumed_of_circuit(
    circuit: Circuit, placing: Placing, valid: dict[str, Any], given_Ah: float | None
) -> dict[str, str]:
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
    elif valid["soc"][0] > 0.1 or valid["soc"][1] < 0.9:
        assumed["resistance_ohm"] = (
            f"The cell was under load only from SoC {valid['soc'][0]:g} to {valid['soc'][1]:g}. Beyond that range "
            "the resistances go on smoothly, and are a guess."
        )
    return assumed


def _assumed_of_surroundings(
    recordings: list[Recording], valid: dict[str, Any], with_temperature: bool, effect_shown: bool, heat_shown: bool
) -> dict[str, str]:
    assumed, at = {}, f"The tests were all at about {np.mean(valid['temperature_C']):z.0f} °C"
    if unknown := [each.name for each in recordings if each.temperature_K is None and each.ambient_K is None]:
        assumed["valid"] = f"No temperature is given in {', '.join(unknown)}, so the air is taken to be at 25 °C."
    if not with_temperature:
        assumed["temperature"] = f"{at}, so the resistances do not depend on temperature. Add a colder test."
    elif not effect_shown:
        assumed["temperature"] = (
            "The tests show little of what temperature does, so that rests on the cell's own warming and on a typical "
            f"activation energy of {TYPICAL_ACTIVATION_J_PER_MOL / 1000:g} kJ/mol. Add a colder pulse test."
        )
    if not heat_shown:
        assumed["heat_capacity_J_per_K"] = (
            "The tests do not show the cell warming, so the heat capacity and the thermal resistance are those of a "
            "typical cell of this energy in gently moving air. Add a test with a thermometer on the cell."
        )
    return assumed


def _refuse_failure(trials: list[Trial], circuit: Circuit) -> None:
    def hopeless(trial: Trial) -> bool:
        sag_V = trial.rms(np.interp(trial.soc, OCV_SOC, circuit.ocv_V) - trial.measured_V)
        swing_V = trial.rms(trial.measured_V - np.nanmean(trial.measured_V))
        explains_sag = trial.error_V < max(sag_V / 2, _HOPELESS * circuit.ocv_V[-1])
        return not (explains_sag and trial.error_V < max(swing_V / 2, _HOPELESS / 10 * circuit.ocv_V[-1]))

    failed = [trial for trial in trials if hopeless(trial)]
    if failed or not circuit.converged:
        worst = max(failed or trials, key=lambda trial: trial.error_V)
        raise InputError(
            f"the fit did not converge: on {worst.name} the voltage is still off by {quantity(worst.error_V, 'V', 3)} "
            "RMS. Check that file's columns, units and sign, and that all the files are of one cell."
        )
