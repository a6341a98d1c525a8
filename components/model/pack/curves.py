"""Values that depend on the SoC, and some on the temperature too: how they are written, and their samples."""

import bisect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ....protocols import Array, InputError, Settings
from ....protocols.errors import keyed
from ....protocols.settings import Kelvin, Soc, check_one_each, check_rising, tagged
from ....protocols.system import CURVE_SOC, REFERENCE_K
from ...support.tables.options import CurveFile

GAS_CONSTANT = 8.314462618  # J/(mol·K)


class Polynomial(Settings):
    polynomial: list[float] = Field(min_length=1)
    """The curve as a polynomial of the SoC q, which is a fraction: [a, b, c] is a + b·q + c·q²."""
    exponential: tuple[float, float] | None = None
    """A term to add to the polynomial: [a, b] is a·exp(b·q)."""


class Points(Settings):
    soc: list[Soc] = Field(min_length=2)
    """The SoCs of the curve's points, in rising order. The curve is straight between them, and flat beyond them."""
    values: list[float]
    """The curve's value at each of those SoCs."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_each(self.values, self.soc, "SoCs", "values")
        check_rising(self.soc, "SoCs", "soc")
        return self


class Grid(Settings):
    temperature_K: list[Kelvin] = Field(min_length=1)
    """The temperatures at which values are given, in rising order. Between two of them, and beyond the ends, the value
    follows Arrhenius's law."""
    soc: list[Soc] | None = Field(default=None, min_length=2)
    """The SoCs at which values are given, in rising order. Leave it out if only the temperature matters."""
    values: list[list[float]] | list[float]
    """For each temperature, a list with the value at each SoC, or one number if there is no `soc`."""

    def curves(self) -> list[tuple[float, "Curve"]]:
        rows: Any = self.values
        curves = [Points(soc=self.soc, values=row) for row in rows] if self.soc else rows
        return list(zip(self.temperature_K, curves, strict=True))

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_rising(self.temperature_K, "temperatures", "temperature_K")
        length = self.soc and len(self.soc)
        if [len(row) if isinstance(row, list) else None for row in self.values] != [length] * len(self.temperature_K):
            each = f"a list of {length} values, one for each SoC," if length else "one number"
            raise InputError(f"give {each} for each of the {len(self.temperature_K)} temperatures.", "values")
        check_rising(self.soc or [], "SoCs", "soc")
        return self


_CURVES = {"polynomial": Polynomial, "soc": Points, "file": CurveFile}


def _curve_form(value: Any) -> str:
    if not isinstance(value, Mapping | Settings):
        return "number"
    for name in _CURVES:
        if name in dict(value):
            return name
    raise InputError("give a number, {polynomial: [...]}, {soc: [...], values: [...]} or {file: ...}.")


def _surface_form(value: Any) -> str:
    is_grid = isinstance(value, Mapping | Settings) and {"temperature_K", "temperature_C"} & set(dict(value))
    return "grid" if is_grid else _curve_form(value)


if TYPE_CHECKING:
    Curve = float | Polynomial | Points | CurveFile
    Surface = Curve | Grid
else:
    Curve = tagged({"number": float, **_CURVES}, _curve_form)
    Surface = tagged({"number": float, **_CURVES, "grid": Grid}, _surface_form)


def sample_curve(curve: Curve, key: str) -> Array:
    """The curve's values at `CURVE_SOC`. `key` gives a file's unit, and names the curve in an error."""
    if isinstance(curve, Polynomial):
        height, rate = curve.exponential or (0.0, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.polyval(curve.polynomial[::-1], CURVE_SOC) + height * np.exp(rate * CURVE_SOC)
    elif isinstance(curve, Points):
        values = np.interp(CURVE_SOC, curve.soc, curve.values)
    elif isinstance(curve, CurveFile):
        from ...support.tables.cell_data import read_curve  # loads pyarrow

        with keyed(key):
            points = read_curve(curve, key)
        values = np.interp(CURVE_SOC, *points)
    else:
        values = np.full(len(CURVE_SOC), float(curve))
    return _checked(values, key)


def _checked(values: Array, key: str) -> Array:
    valid = np.isfinite(values) & (values >= 0 if key.endswith(("_ohm", "hysteresis.voltage_V")) else values > 0)
    if not valid.all():
        at = valid.argmin()
        raise InputError(f"the curve is {values[at]:g} at SoC {CURVE_SOC[at]:g}. Keep it positive from 0 to 1.", key)
    return values


class Sampled(NamedTuple):
    """A value over SoC and temperature: a curve over `CURVE_SOC` for each of some temperatures."""

    temperatures_K: list[float]  # empty if it does not depend on temperature
    curves: list[Array]

    def at(self, temperature_K: float) -> Array:
        """The curve at any temperature, by Arrhenius's law through the nearest two."""
        if len(self.curves) == 1:
            return self.curves[0]
        if temperature_K in self.temperatures_K:
            return self.curves[self.temperatures_K.index(temperature_K)]
        knot = bisect.bisect(self.temperatures_K, temperature_K, 1, len(self.curves) - 1) - 1
        (colder_K, warmer_K), (colder, warmer) = self.temperatures_K[knot : knot + 2], self.curves[knot : knot + 2]
        weight = (1 / temperature_K - 1 / colder_K) / (1 / warmer_K - 1 / colder_K)
        return colder * np.divide(warmer, colder, out=np.ones_like(colder), where=colder > 0) ** weight


def arrhenius(activation_energy_J_per_mol: float, temperature_K: Any, reference_K: float = REFERENCE_K) -> Any:
    """A resistance over its value at the reference temperature."""
    return np.exp(activation_energy_J_per_mol / GAS_CONSTANT * (1 / temperature_K - 1 / reference_K))


def sample_surface(surface: Surface, key: str, capacity_Ah: float) -> Sampled:
    """As `sample_curve`, for each temperature. The capacity tells whether a file's bare numbers can be in ohms."""
    if isinstance(surface, CurveFile):
        from ...support.tables.cell_data import read_curves_by_temperature  # loads pyarrow

        with keyed(key):
            read = read_curves_by_temperature(surface, key, capacity_Ah)
        given = [(kelvin or 0.0, _checked(np.interp(CURVE_SOC, soc, values), key)) for kelvin, soc, values in read]
    else:
        written = surface.curves() if isinstance(surface, Grid) else [(0.0, surface)]
        given = [(kelvin, sample_curve(curve, key)) for kelvin, curve in written]
    curves = [curve for _, curve in given]
    if len(curves) == 1:
        return Sampled([], curves)
    if (np.any(curves, axis=0) != np.all(curves, axis=0)).any():
        raise InputError("it is 0 at some temperatures only. Give a small value above 0 there.", key)
    return Sampled([temperature_K for temperature_K, _ in given], curves)
