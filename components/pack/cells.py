"""Types of cell: the bundled one, and a user's own."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ...protocols import Array, InputError, Settings
from ...protocols.errors import keyed, suggest
from ...protocols.settings import DataFile, Kelvin, NonNegative, Ordered, Positive, Soc, tagged
from ...protocols.system import CURVE_SOC
from ..tables.options import Column, TableOptions


class Polynomial(Settings):
    polynomial: list[float] = Field(min_length=1)
    """The coefficients of 1, q, q² and so on, with the SoC q as a fraction."""
    exponential: tuple[float, float] | None = None
    """[a, b] adds a·exp(b·q)."""


class Points(Settings):
    soc: list[Soc] = Field(min_length=2)
    """Rising SoCs. The curve is straight between them, and flat beyond."""
    values: list[float]
    """The value at each."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.soc):
            raise InputError(f"there are {len(self.values)} for {len(self.soc)} SoCs. Give one for each.", "values")
        if (np.diff(self.soc) <= 0).any():
            raise InputError("the SoCs do not rise throughout. Sort them, and drop repeats.", "soc")
        return self


class CurveFile(TableOptions):
    file: DataFile
    """A table of SoC, as a fraction or in percent, and the value."""
    soc_column: Column | None = None
    """The SoC's column, by name or by number from 1."""
    column: Column | None = None
    """The value's column."""
    unit: str | None = None
    """The value's unit, such as mV or mOhm, where its header gives none."""


_CURVES = {"polynomial": Polynomial, "soc": Points, "file": CurveFile}


def _curve_form(value: Any) -> str:
    if not isinstance(value, Mapping | Settings):
        return "number"
    for name in _CURVES:
        if name in dict(value):
            return name
    raise InputError("give a number, {polynomial: [...]}, {soc: [...], values: [...]} or {file: ...}.")


if TYPE_CHECKING:
    Curve = float | Polynomial | Points | CurveFile
else:
    Curve = tagged({"number": float, **_CURVES}, _curve_form)


def sample_curve(curve: Curve, key: str) -> Array:
    """The curve over `CURVE_SOC`."""
    if isinstance(curve, Polynomial):
        height, rate = curve.exponential or (0.0, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.polyval(curve.polynomial[::-1], CURVE_SOC) + height * np.exp(rate * CURVE_SOC)
    elif isinstance(curve, Points):
        values = np.interp(CURVE_SOC, curve.soc, curve.values)
    elif isinstance(curve, CurveFile):
        from ..tables.cell_data import read_curve  # loads pyarrow

        with keyed(key):
            points = read_curve(curve.file, curve, curve.soc_column, curve.column, curve.unit, key)
        values = np.interp(CURVE_SOC, *points)
    else:
        values = np.full(len(CURVE_SOC), float(curve))
    valid = np.isfinite(values) & (values > 0 if key.endswith("_V") else values >= 0)
    if not valid.all():
        at = valid.argmin()
        raise InputError(f"the curve is {values[at]:g} at SoC {CURVE_SOC[at]:g}. Keep it positive from 0 to 1.", key)
    return values


class CellLimits(Settings):
    soc: Annotated[tuple[Soc, Soc], Ordered] | None = None
    """The lowest and highest SoC."""
    current_A: Annotated[tuple[float, float], Ordered] | None = None
    """The strongest charging current, which is negative, and the strongest discharging one."""
    voltage_V: Annotated[tuple[NonNegative, NonNegative], Ordered] | None = None
    """The lowest and highest terminal voltage."""
    temperature_K: Annotated[tuple[Kelvin, Kelvin], Ordered] | None = None
    """The lowest and highest temperature."""

    @model_validator(mode="after")
    def _check_current(self) -> Self:
        if self.current_A and not self.current_A[0] <= 0 <= self.current_A[1]:
            raise InputError("the range leaves out 0. Charging is negative, as in [-5, 5].", "current_A")
        return self


class CellType(Settings):
    ocv_V: Curve
    """The open-circuit voltage over SoC."""
    resistance_ohm: Curve
    """The resistance over SoC. Its lowest value is the default of `pack.resistance_ohm`, which shifts it."""
    capacity_Ah: Positive
    """The capacity."""
    heat_capacity_J_per_K: Positive
    """C_th."""
    thermal_resistance_K_per_W: Positive
    """R_conv, from the cell to the air."""
    limits: CellLimits
    """One cell's limits. The current's and the voltage's must be given here or under `limits`."""


def _bundled_cells() -> dict[str, CellType]:
    return {
        "samsung-25r": CellType(
            ocv_V=Polynomial(polynomial=[3.3, 2.61, -9.36, 19.7, -19.0, 6.9]),
            resistance_ohm=Polynomial(polynomial=[0.0313], exponential=(0.0678, -13.2)),
            capacity_Ah=2.5,
            heat_capacity_J_per_K=40.23,
            thermal_resistance_K_per_W=41.05,
            limits=CellLimits(current_A=(-5, 5), voltage_V=(2.5, 4.2)),
        )
    }


def cell_type(cell: str | CellType) -> CellType:
    if isinstance(cell, CellType):
        return cell
    bundled = _bundled_cells()
    if cell not in bundled:
        raise InputError(f"unknown cell '{cell}'. {suggest(cell, bundled)} Or describe your own here.", "cell")
    return bundled[cell]


def split_resistance(cell: CellType) -> tuple[float, Array]:
    """R0, and the curve that adds to it."""
    curve = cell.resistance_ohm
    sampled_ohm = sample_curve(curve, "cell.resistance_ohm")
    base_ohm = float(sampled_ohm.min())
    if isinstance(curve, Polynomial) and len(curve.polynomial) == 1 and 0 <= curve.polynomial[0] <= base_ohm:
        base_ohm = curve.polynomial[0]  # the paper's form names its own R0
    return base_ohm, sampled_ohm - base_ohm
