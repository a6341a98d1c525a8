"""From a variable's unit to that of a message field, which the field's name gives."""

import math

from ....protocols import InputError
from ...support.tables.units import parse_unit
from .model import Model, Variable
from .settings import Binding

# The ending of a field's name, its unit, and that unit's powers of kg, m, s, A and K. Longer endings come first.
_ENDINGS = (
    ("_J_per_K", "J/K", (1, 2, -2, 0, -1)),
    ("_K_per_W", "K/W", (-1, -2, 3, 0, 1)),
    ("_Ah", "Ah", (0, 0, 1, 1, 0)),
    ("_Wh", "Wh", (1, 2, -2, 0, 0)),
    ("_ohm", "Ohm", (1, 2, -3, -2, 0)),
    ("_W", "W", (1, 2, -3, 0, 0)),
    ("_V", "V", (1, 2, -3, -1, 0)),
    ("_A", "A", (0, 0, 0, 1, 0)),
    ("_K", "K", (0, 0, 0, 0, 1)),
    ("_F", "F", (-1, -2, 4, 2, 0)),
    ("_s", "s", (0, 0, 1, 0, 0)),
    *((ending, "1", (0, 0, 0, 0, 0)) for ending in ("soc", "soc_estimate", "soc_std", "soh", "shares", "in_service")),
)


def unit_of_field(name: str) -> str | None:
    if "_per_" in name and not name.endswith(("_J_per_K", "_K_per_W")):
        return None
    return next((unit for ending, unit, _ in _ENDINGS if name.endswith(ending)), None)


def conversion(model: Model, variable: Variable, binding: Binding, field_unit: str | None) -> tuple[float, float]:
    """The scale and offset for which the field is scale × variable + offset."""
    declared = _between(model, variable, variable.unit, field_unit) if variable.unit and field_unit else (1.0, 0.0)
    if (binding.scale, binding.offset) != (None, None):
        if declared and not _same(declared, (1.0, 0.0)):
            raise InputError(
                f"{variable.name} is in {variable.unit}, which is converted to {field_unit} already. Drop `scale` "
                "and `offset`. To turn the sign, write sign: -1."
            )
        found = binding.scale or 1.0, binding.offset or 0.0
    elif binding.unit is not None:
        if field_unit is None:
            raise InputError(f"the unit of {binding.field} is not known. Give `scale` and `offset` instead.", "unit")
        found = _between(model, variable, binding.unit, field_unit)
        # Modelica's and Simulink's "1" often stands for "nobody gave a unit".
        if found and declared and variable.unit not in (None, "1") and not _same(found, declared):
            raise InputError(f"the FMU says that {variable.name} is in {variable.unit}. Drop this key.", "unit")
    else:
        found = declared
    if found is None:
        raise InputError(
            f"{variable.name} is in {binding.unit or variable.unit}, which does not match {binding.field}, in "
            f"{field_unit}. Choose another variable or field. If they do match, give `scale` and `offset`."
        )
    return binding.sign * found[0], found[1]


def _same(first: tuple[float, float], second: tuple[float, float]) -> bool:
    return all(math.isclose(a, b, abs_tol=1e-300) for a, b in zip(first, second, strict=True))


def _between(model: Model, variable: Variable, unit: str, field_unit: str) -> tuple[float, float] | None:
    if unit == field_unit:
        return 1.0, 0.0
    source, target = parse_unit(unit), parse_unit(field_unit)
    if target is None:
        return None
    # The name comes first, as some tools write an empty or incomplete definition for it.
    if source and source.dimension == target.dimension:
        factor, offset = source.factor, source.offset
    elif base := _definition(model, unit, field_unit):
        factor, offset = base
    else:
        return None
    return factor / target.factor, 0.0 if variable.is_difference else (offset - target.offset) / target.factor


def _definition(model: Model, unit: str, field_unit: str) -> tuple[float, float] | None:
    """The factor and offset to SI that the FMU gives for a unit, if it is of the field's kind."""
    base = next((each.baseUnit for each in model.description.unitDefinitions if each.name == unit), None)
    if base is None or base.mol or base.cd or base.rad:
        return None
    powers = (base.kg, base.m, base.s, base.A, base.K)
    says_something = any(powers) or base.factor != 1
    matches = any((known, known_powers) == (field_unit, powers) for _, known, known_powers in _ENDINGS)
    return (base.factor, base.offset) if says_something and matches and base.factor else None
