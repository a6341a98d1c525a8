"""The equivalent circuit of a PyBaMM cell, which the controller and the planner believe in."""

import functools
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....protocols import Array, InputError
from ....protocols.errors import keyed
from ...model.pack.cells import CellType, cell_type, split_resistance
from ...model.pack.settings import PackSettings
from .settings import PybammCell

if TYPE_CHECKING:
    from .model import Model

_OCV_SOC = np.unique(np.concatenate([np.arange(0, 1001, 10), np.arange(0, 50, 2), np.arange(950, 1000, 2)])) / 1000
_PULSE_SOC = np.arange(1, 20) / 20
_PULSE_K = (273.15, 298.15, 318.15)
_PULSE_C = 0.5
_PULSE_S = np.concatenate([[0.0], np.geomspace(0.5, 240, 16)])
_TIME_CONSTANTS_S = (2.0, 5.0, 10.0, 20.0), (40.0, 80.0, 160.0, 320.0)


class Circuit(NamedTuple):
    cell: CellType
    assumed: list[str]  # the cell's keys that the parameters say nothing of
    left_out: list[str]  # warnings of what the parameters hold and the model does not use


def circuit_of(settings: PybammCell) -> Circuit:
    """The circuit that fits simulated pulses of this cell. It is worked out once. Raises `InputError`."""
    if settings.model == "DFN":  # at the pulses' rate, SPMe gives nearly the same and is far quicker
        settings = settings.model_copy(update={"model": "SPMe"})
    return _derive(settings.model_dump_json(), settings.file and settings.file.read_bytes())


def with_derived_cell(pack: PackSettings, settings: PybammCell | None) -> PackSettings:
    """The scenario's pack, with the circuit of the plant's PyBaMM cell if it has one."""
    if settings is None:
        return pack
    with keyed("plant.pybamm"):
        derived = circuit_of(settings).cell
    if not isinstance(pack.cell, CellType):
        return pack.model_copy(update={"cell": derived})
    # A run's folder has the derived cell written out.
    marks = [(cell.capacity_Ah, split_resistance(cell)[0]) for cell in (pack.cell, derived)]
    if not np.allclose(*marks, rtol=0.01):
        raise InputError("this is not the cell of `plant.pybamm`. Remove it, and it is derived from that.", "pack.cell")
    return pack


@functools.lru_cache(8)
def _derive(written: str, _file: bytes | None) -> Circuit:
    from .model import build  # loads PyBaMM

    model = build(PybammCell.model_validate_json(written))
    try:
        resistance_ohm, pairs = _fit(np.array([_pulses_ohm(model, kelvin) for kelvin in _PULSE_K]))
    except ArithmeticError as error:
        raise InputError(f"PyBaMM cannot solve a pulse of {_PULSE_C}C with these parameters: {error}") from None
    # Where the parameters have no thermal data, those of the bundled 18650 cell are scaled to this one's size.
    known = cell_type("samsung-25r")
    size, one_C = model.capacity_Ah / known.capacity_Ah, model.nominal_Ah
    thermal = {
        "heat_capacity_J_per_K": (model.heat_capacity_J_per_K, known.heat_capacity_J_per_K * size),
        "thermal_resistance_K_per_W": (
            model.cooling_W_per_K and 1 / model.cooling_W_per_K,
            known.thermal_resistance_K_per_W / size ** (2 / 3),
        ),
    }
    cell = {
        "ocv_V": {"soc": _OCV_SOC.tolist(), "values": _rounded(_ocv_V(model, _OCV_SOC, 298.15), 6)},
        "resistance_ohm": _grid(resistance_ohm),
        "rc_pairs": [{"resistance_ohm": _grid(ohm), "time_constant_s": tau_s} for tau_s, ohm in pairs],
        "capacity_Ah": model.capacity_Ah,
        "limits": {"current_A": (-one_C, one_C), "voltage_V": model.cut_offs_V},
        **{key: given or scaled for key, (given, scaled) in thermal.items()},
    }
    assumed = [key for key, (given, _) in thermal.items() if not given]
    return Circuit(CellType.model_validate(cell), assumed, model.left_out)


def _ocv_V(model: "Model", soc: Array, temperature_K: float) -> Array:
    return model.at_rest(soc, np.full(len(soc), temperature_K))[1]


def _pulses_ohm(model: "Model", temperature_K: float) -> Array:
    """The sag over the current through a pulse from rest (a row for each SoC), at a constant temperature."""
    from .model import Drive

    states, _ = model.at_rest(_PULSE_SOC, np.full(len(_PULSE_SOC), temperature_K))
    c_rates = np.where(_PULSE_SOC < 0.1, -_PULSE_C, _PULSE_C)  # a nearly empty cell is charged instead
    drives = [Drive(c_rate * model.capacity_Ah, temperature_K, 1e12, 1.0) for c_rate in c_rates]
    voltage_V, _ = model.read([model.step(*each, _PULSE_S) for each in zip(states.T, drives, strict=True)], drives)
    soc = _PULSE_SOC[:, None] - np.outer(c_rates, _PULSE_S) / 3600
    sag_V = _ocv_V(model, soc.ravel(), temperature_K).reshape(soc.shape) - voltage_V
    if not np.isfinite(sag_V).all():
        raise ArithmeticError("the voltage is not a number")
    return sag_V / (c_rates[:, None] * model.capacity_Ah)


def _fit(pulses_ohm: Array) -> tuple[Array, list[tuple[float, Array]]]:
    """R0, which is the first instant's, and the two RC pairs that fit the rest of all the pulses best."""
    from scipy.optimize import nnls

    at_once_ohm = pulses_ohm[..., 0].clip(1e-3 * np.median(pulses_ohm))
    rises_ohm = (pulses_ohm - at_once_ohm[..., None]).reshape(-1, len(_PULSE_S))
    fits = []
    for taus_s in itertools.product(*_TIME_CONSTANTS_S):
        shapes = -np.expm1(-_PULSE_S[:, None] / taus_s)
        pairs_ohm, errors = zip(*(nnls(shapes, rise) for rise in rises_ohm), strict=True)
        fits.append((sum(errors), taus_s, np.array(pairs_ohm)))
    _, taus_s, pairs_ohm = min(fits, key=lambda fit: fit[0])
    # A table is read between temperatures by ratios, so it can hold no zero.
    tables = np.maximum(pairs_ohm.T.reshape(2, *at_once_ohm.shape), 0.01 * at_once_ohm)
    return at_once_ohm, list(zip(taus_s, tables, strict=True))


def _grid(values: Array) -> dict[str, Any]:
    return {"temperature_K": _PULSE_K, "soc": _PULSE_SOC.tolist(), "values": [_rounded(row, 4) for row in values]}


def _rounded(values: Array, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in values]
