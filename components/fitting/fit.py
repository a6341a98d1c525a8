"""From tests to the keys of a cell file, with what the tests could not determine."""

import math
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...protocols import Array, InputError
from ...protocols.settings import ZERO_CELSIUS_K
from ...protocols.system import REFERENCE_K
from ...protocols.units import quantity
from ...protocols.validation import validate
from ..model.pack.cells import CELL_FORMAT, CellType
from . import assumed
from .circuit import HYSTERESIS_S_PER_SOC, LOG_TIME, OCV_SOC, RESISTANCE_SOC, knots_ohm
from .heat import air_K, fit_heat, likely_temperature_K, typical_heat
from .placing import leave_out_short_charge, place
from .recording import Recording, in_bins
from .trial import Trial, try_cell, try_unseen
from .voltage import ACTIVATION_STD, TELLING_SPAN_K, Circuit, fit_circuit, gap_V

_HOPELESS = 0.025  # an error of this share of the voltage, and of half the sag, is no fit


class Fit(NamedTuple):
    keys: dict[str, Any]
    assumed: dict[str, str]  # by the key that it concerns
    trials: list[Trial]


def fit_recordings(
    fitted: list[Recording],
    unseen: list[Recording],
    pairs: int | None,
    capacity_Ah: float | None,
    hysteresis: bool | None,
) -> Fit:
    """Fit a cell to the `fitted` tests, and try it on those and on the `unseen` ones.

    The number of RC `pairs`, the capacity and whether there is `hysteresis` are found from the tests unless they are
    given. Raises `InputError`, with the name of the test at fault, if no sound cell comes out.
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
    with_temperature = span_K > TELLING_SPAN_K or all(recording.temperature_K is not None for recording in fitted)
    with threadpool_limits(1):  # the matrices are small, and more threads only wait for each other
        circuit = fit_circuit(fitted, placing, temperatures_K if with_temperature else None, pairs, hysteresis)
    placing = placing._replace(capacity_Ah=circuit.capacity_Ah)
    socs = [
        _placed(each, top, lost, placing.capacity_Ah)
        for each, top, lost in zip(fitted, circuit.fullest_soc, circuit.lost_soc, strict=True)
    ]
    heat, heat_shown = fit_heat(fitted, [np.interp(soc, OCV_SOC, circuit.ocv_V) for soc in socs], usual_heat)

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
        **({} if circuit.hysteresis is None else {"hysteresis": _hysteresis(circuit.hysteresis)}),
        **{key: _rounded(value, 3) for key, value in heat._asdict().items()},
        "limits": _limits(fitted, circuit, placing.capacity_Ah),
        "valid": valid,
    }
    cell = validate(CellType, keys)
    trials = [try_cell(cell, each, soc.max(), True) for each, soc in zip(fitted, socs, strict=True)]
    _refuse_failure(trials, circuit)
    for each in unseen:
        _take_off_known_offset(each, fitted)
    trials += [try_unseen(cell, each) for each in unseen]

    guessed = assumed.of_circuit(circuit, placing, valid, capacity_Ah)
    shown = span_K > TELLING_SPAN_K and placing.resistance_ohm is not None
    shown = shown and circuit.activation_std < ACTIVATION_STD / 2
    guessed |= assumed.of_surroundings(fitted, valid, with_temperature, shown, heat_shown)
    return Fit(keys, guessed, trials)


def _placed(recording: Recording, fullest_soc: float, lost_soc: float, capacity_Ah: float) -> Array:
    """The SoC at each row, once any offset of the meter is taken off the recording."""
    first_soc = fullest_soc - recording.drawn_Ah[0] / capacity_Ah
    if abs(lost_soc) > 1e-4:
        offset_A = -lost_soc * 3600 * capacity_Ah / recording.loaded_s[-1]
        recording.take_off(offset_A, "the charge agrees with the other tests only if")
    return first_soc - (recording.drawn_Ah - recording.drawn_Ah[0]) / capacity_Ah


def _take_off_known_offset(recording: Recording, fitted: list[Recording]) -> None:
    """Tests of about the same highest current were read on the same range of the meter, and share its offset.

    What a fit takes for an offset may partly be the cold's doing, so only as much is taken off as all those tests show.
    """
    most_A = np.abs(recording.current_A).max()
    alike_A = [each.offset_A or 0.0 for each in fitted if 2 / 3 < np.abs(each.current_A).max() / most_A < 3 / 2]
    if recording.offset_A is None and len(alike_A) > 1 and (min(alike_A) > 0 or max(alike_A) < 0):
        recording.take_off(min(alike_A, key=abs), "the fitted tests of a like current show that")


def _hysteresis(part: Array) -> dict[str, Any]:
    return {
        "voltage_V": {"soc": RESISTANCE_SOC.tolist(), "values": _rounded(gap_V(part), 3)},
        "transition_soc": _rounded(np.exp(part[LOG_TIME]) / HYSTERESIS_S_PER_SOC, 3),
    }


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


def _refuse_failure(trials: list[Trial], circuit: Circuit) -> None:
    def hopeless(trial: Trial) -> bool:
        sag_V = trial.rms(np.interp(trial.soc, OCV_SOC, circuit.ocv_V) - trial.measured_V)
        swing_V = trial.rms(trial.measured_V - np.nanmean(trial.measured_V))
        explains_sag = trial.error_V < max(sag_V / 2, _HOPELESS * circuit.ocv_V[-1])
        return not (explains_sag and trial.error_V < max(swing_V / 2, _HOPELESS / 10 * circuit.ocv_V[-1]))

    if failed := [trial for trial in trials if hopeless(trial)]:
        worst = max(failed, key=lambda trial: trial.error_V)
        raise InputError(
            f"the fit did not converge: on {worst.name} the voltage is still off by {quantity(worst.error_V, 'V', 3)} "
            "RMS. Check that file's columns, units and sign, and that all the files are of one cell."
        )
