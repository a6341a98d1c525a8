"""Types of cell: the bundled ones, which are the cell files beside this module, and a user's own."""

import functools
import os
from collections.abc import Callable, Mapping
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from ....protocols import Array, InputError, Pack, Settings, yaml_text
from ....protocols.errors import suggest
from ....protocols.remarks import warn
from ....protocols.settings import DataFile, Kelvin, NonNegative, Ordered, Positive, Soc, find_file, tagged
from ....protocols.system import REFERENCE_K
from ....protocols.units import quantity, quantity_range
from ....protocols.validation import validate
from ..battery import hysteresis
from .curves import Curve, Polynomial, Sampled, Surface, arrhenius, sample_curve, sample_surface

CELL_FORMAT = 1


def _doubt_unit(energy_J_per_mol: float) -> float:
    if 0 < abs(energy_J_per_mol) < 200:
        warn(
            f"an activation energy of {energy_J_per_mol:g} J/mol has almost no effect. It is not in kJ/mol or in eV: "
            "write 25000 for 25 kJ/mol, or for 0.26 eV"
        )
    return energy_J_per_mol


ActivationEnergy = Annotated[float, Field(ge=-2e5, le=2e5), AfterValidator(_doubt_unit)]


class CellLimits(Settings):
    soc: Annotated[tuple[Soc, Soc], Ordered] | None = None
    """The lowest and highest SoC that a cell may reach. If neither `limits` nor the cell type gives them, they are 0.05
    and 0.95."""
    current_A: Annotated[tuple[float, float], Ordered] | None = None
    """One cell's strongest charging current, which is negative, and its strongest discharging one."""
    voltage_V: Annotated[tuple[NonNegative, NonNegative], Ordered] | None = None
    """The lowest and highest voltage that one cell may have at its terminals."""
    temperature_K: Annotated[tuple[Kelvin, Kelvin], Ordered] | None = None
    """A cell is not charged below the first temperature, and its current is cut back so that it stays under the second.
    If neither `limits` nor the cell type gives them, they are 0 and 45 °C."""

    @model_validator(mode="after")
    def _check_current(self) -> Self:
        if self.current_A and not self.current_A[0] <= 0 <= self.current_A[1]:
            raise InputError("the range leaves out 0. Charging is negative, as in [-5, 5].", "current_A")
        return self


class RcPair(Settings):
    resistance_ohm: Surface
    """The pair's resistance, over SoC or over SoC and temperature."""
    activation_energy_J_per_mol: ActivationEnergy = 0.0
    """Above 0, this makes the pair's resistance rise in the cold, by Arrhenius's law."""
    time_constant_s: Surface | None = None
    """The pair's resistance times its capacitance. Give either this or `capacitance_F`."""
    capacitance_F: Surface | None = None
    """The pair's capacitance. Give either this or `time_constant_s`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.time_constant_s is None) == (self.capacitance_F is None):
            raise InputError("give either time_constant_s or capacitance_F.")
        return self


class Hysteresis(Settings):
    voltage_V: Curve
    """How far a rested cell lies below the OCV after a long discharge, and above it after a long charge. It may vary
    with SoC. A cell starts midway, on the OCV itself."""
    transition_soc: float = Field(default=0.05, ge=1e-5, le=1)
    """The change of SoC in which the voltage goes 63 % of its way to the other side."""

    def element(self, series: int) -> Array:
        return hysteresis.element(
            series * sample_curve(self.voltage_V, "cell.hysteresis.voltage_V"), self.transition_soc
        )


class ValidRange(Settings):
    soc: tuple[Soc, Soc] | None = None
    """The lowest and highest SoC at which the cell was measured."""
    current_A: tuple[float, float] | None = None
    """The lowest and highest current at which it was measured. Charging is negative."""
    temperature_K: tuple[Kelvin, Kelvin] | None = None
    """The lowest and highest temperature at which it was measured."""

    def exceeded(self, **ranges: tuple[float, float]) -> list[str]:
        """A warning for each (lowest, highest), given under one of the keys above, that goes well beyond it."""
        found = []
        for key, (low, high) in ranges.items():
            if not (measured := getattr(self, key)):
                continue
            name, unit, margin = {
                "soc": ("SoC", "fraction", 0.05),
                "current_A": ("current", "A", 0.5 * max(map(abs, measured))),
                "temperature_K": ("temperature", "K", 10.0),
            }[key]
            if low < measured[0] - margin or high > measured[1] + margin:
                reached = low if low < measured[0] - margin else high
                where = "at" if measured[0] == measured[1] else "from"
                found.append(
                    f"the cell's {name} can reach {quantity(reached, unit)}, and it was measured only "
                    f"{where} {quantity_range(measured[0], measured[1], unit)}. Its model is a guess out there."
                )
        return found


class CellType(Settings):
    file: DataFile | None = None
    """A cell file, which holds these same keys. Keys that stand beside `file` replace the file's."""
    format: int = Field(default=CELL_FORMAT, ge=1)
    """The version of the cell file's format."""
    ocv_V: Curve
    """The open-circuit voltage over SoC."""
    resistance_ohm: Surface
    """The series resistance, whose voltage follows the current at once. It may vary with SoC, or with SoC and
    temperature. Its lowest value at 25 °C is the default of `pack.resistance_ohm`, which shifts the whole curve."""
    activation_energy_J_per_mol: ActivationEnergy = 0.0
    """Above 0, this makes `resistance_ohm` rise in the cold, by Arrhenius's law. 20,000 doubles it from 25 to 0 °C."""
    reference_temperature_K: Kelvin = REFERENCE_K
    """The temperature at which a resistance with an activation energy has the value that is written."""
    rc_pairs: list[RcPair] = Field(default_factory=list)
    """A list of resistors, each with a capacitor across it, whose voltage builds up under load and fades at rest."""
    hysteresis: Hysteresis | None = None
    """A gap between the rested voltages after a charge and after a discharge, as an LFP cell has."""
    capacity_Ah: Positive
    """The cell's capacity, which is the charge between SoC 0 and 1."""
    heat_capacity_J_per_K: Positive
    """The cell's heat capacity."""
    thermal_resistance_K_per_W: Positive
    """The thermal resistance from the cell to the air."""
    limits: CellLimits
    """One cell's limits. The current's and the voltage's must be given here or under the scenario's `limits`."""
    valid: ValidRange = Field(default_factory=ValidRange)
    """The range that the cell's measurements covered. A scenario that goes well beyond it gets a warning."""

    @model_validator(mode="before")
    @classmethod
    def _read_file(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, str | os.PathLike):
            given = {"file": given}
        if not isinstance(given, Mapping):
            return given
        if isinstance(given.get("file"), str | os.PathLike):
            stored = _read_cell_file(find_file(Path(given["file"]), info))
            replaced = {str(key).removesuffix("_K").removesuffix("_C") for key in given}
            kept = {key: v for key, v in stored.items() if key.removesuffix("_K").removesuffix("_C") not in replaced}
            given = kept | dict(given)
        if isinstance(given.get("format"), int) and given["format"] > CELL_FORMAT:
            newer = f"{given['format']} is newer than this packloop's {CELL_FORMAT}. Upgrade packloop."
            raise InputError(newer, "format")
        return given


def _read_cell_file(path: Path) -> dict[str, Any]:
    def anchored(value: Any, key: str = "") -> Any:  # the tables that it names lie beside it, not beside the scenario
        if isinstance(value, list):
            return [anchored(item) for item in value]
        if isinstance(value, dict):
            return {key: anchored(item, key) for key, item in value.items()}
        return str(path.parent / Path(value).expanduser()) if key == "file" and isinstance(value, str) else value

    try:
        document = yaml_text.parse(yaml_text.read_text(path))[0]
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    if not isinstance(document, dict) or "ocv_V" not in document or "file" in document:
        raise InputError(f"{path.name} is no cell file, which has ocv_V at its top level. `packloop fit` makes one.")
    return anchored(document)


def _cell_form(cell: Any) -> str:
    return "name" if isinstance(cell, str) and not set(cell) & set("./\\") else "own"


if TYPE_CHECKING:
    CellChoice = str | CellType
else:
    CellChoice = tagged({"name": str, "own": CellType}, _cell_form)


@functools.cache
def _bundled_cells() -> dict[str, Callable[[], CellType]]:
    files = sorted(Path(__file__).parent.glob("*.yaml"))
    return {path.stem: functools.cache(lambda path=path: validate(CellType, _read_cell_file(path))) for path in files}


def cell_type(cell: str | CellType) -> CellType:
    """The type that `pack.cell` stands for, which may be a bundled one's name."""
    if isinstance(cell, CellType):
        return cell
    bundled = _bundled_cells()
    if cell not in bundled:
        raise InputError(f"unknown cell '{cell}'. {suggest(cell, bundled)} Or name a cell file.", "cell")
    return bundled[cell]()


def _resistance(cell: CellType, part: CellType | RcPair, key: str) -> Sampled:
    sampled = sample_surface(part.resistance_ohm, f"{key}.resistance_ohm", cell.capacity_Ah)
    if not part.activation_energy_J_per_mol:
        return sampled
    if sampled.temperatures_K:
        fault = "the resistance is a table over temperature already. Remove one of the two."
        raise InputError(fault, f"{key}.activation_energy_J_per_mol")
    knots_K = [REFERENCE_K - 25, REFERENCE_K]  # any two would do, as tables follow the same law
    factors = arrhenius(part.activation_energy_J_per_mol, np.array(knots_K), cell.reference_temperature_K)
    return Sampled(knots_K, [factor * sampled.curves[0] for factor in factors])


def split_resistance(cell: CellType) -> tuple[float, Array]:
    """R0, and the curve that adds to it, both at 25 °C."""
    curve, sampled_ohm = cell.resistance_ohm, _resistance(cell, cell, "cell").at(REFERENCE_K)
    base_ohm = float(sampled_ohm.min())
    if isinstance(curve, Polynomial) and len(curve.polynomial) == 1 and 0 <= curve.polynomial[0] <= base_ohm:
        base_ohm = curve.polynomial[0]  # the paper's form names its own R0
    return base_ohm, sampled_ohm - base_ohm


def shared_fields(cell: CellType, series: int = 1, parallel: int = 1) -> dict[str, Array]:
    """The fields of a `Pack` that all its modules share."""
    ocv_V = sample_curve(cell.ocv_V, "cell.ocv_V")
    if ocv_V[-1] < ocv_V[0]:
        warn(
            f"the cell's OCV falls from {ocv_V[0]:.3g} V when empty to {ocv_V[-1]:.3g} V when full. Give it over the "
            "SoC and not the depth of discharge, and give a polynomial's constant term first"
        )
    fields = {
        "ocv_curve_V": series * ocv_V,
        "resistance_curve_ohm": series / parallel * split_resistance(cell)[1],
        "layout": np.array([series, parallel], float),
        "elements": np.ravel([each.element(series) for each in (cell.hysteresis,) if each]),
    }
    resistance, pairs = _resistance(cell, cell, "cell"), []
    for index, pair in enumerate(cell.rc_pairs):
        key, name = f"cell.rc_pairs.{index}", "time_constant_s" if pair.capacitance_F is None else "capacitance_F"
        timing = sample_surface(getattr(pair, name), f"{key}.{name}", cell.capacity_Ah)
        pairs.append((_resistance(cell, pair, key), timing))
    knots_K = sorted({kelvin for each in chain([resistance], *pairs) for kelvin in each.temperatures_K})
    if not (knots_K or pairs):
        return fields

    def table(sampled: Sampled) -> Array:
        return np.array([sampled.at(kelvin) for kelvin in knots_K or [REFERENCE_K]])

    warm_ohm, table_ohm = resistance.at(REFERENCE_K), table(resistance)
    tables = [np.divide(table_ohm, warm_ohm, out=np.ones_like(table_ohm), where=warm_ohm > 0)]
    for pair, (pair_ohm, timing) in zip(cell.rc_pairs, pairs, strict=True):
        time_constant_s = table(timing) * (1.0 if pair.capacitance_F is None else table(pair_ohm))
        tables += [series / parallel * table(pair_ohm), np.maximum(time_constant_s, 1e-9)]
    return fields | {"tables": np.ravel(tables), "table_temperatures_K": np.array(knots_K or [REFERENCE_K])}


def lone_cell(cell: CellType, ambient_K: float, soc: float, temperature_K: float) -> Pack:
    """A pack of one such cell, with no converter."""
    values = cell.capacity_Ah, split_resistance(cell)[0], 0.0, cell.heat_capacity_J_per_K
    values += cell.thermal_resistance_K_per_W, ambient_K, soc, temperature_K
    return Pack(*(np.array([value], float) for value in values), **shared_fields(cell))
