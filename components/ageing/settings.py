"""The choice of an ageing law in a scenario."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ...protocols import Array, Context, InputError, Settings
from ...protocols.clock import DAY_S
from ...protocols.errors import suggest
from ...protocols.hosting.loading import ClassName, load_class
from ...protocols.hosting.own import OwnClass
from ...protocols.settings import tagged
from ...protocols.validation import validate
from ..model.pack.per_cell import PerCell, draw
from .law import AgeingLaw, NaumannLfp, SchmalstiegNmc

LAWS: dict[str, type[AgeingLaw]] = {"naumann-lfp": NaumannLfp, "schmalstieg-nmc": SchmalstiegNmc}


class OwnLaw(OwnClass):
    base = AgeingLaw


def _form(choice: Any) -> str:
    if isinstance(choice, Mapping | OwnLaw):
        return "with settings"
    if isinstance(choice, str) and ":" not in choice and choice not in LAWS:
        raise InputError(f"there is no law '{choice}'. {suggest(choice, LAWS)} Write your own as file.py:Class.")
    return "named" if isinstance(choice, str) and choice in LAWS else "own"


if TYPE_CHECKING:
    AgeingChoice = str | OwnLaw
else:
    AgeingChoice = tagged({"named": Literal[tuple(LAWS)], "own": ClassName, "with settings": OwnLaw}, _form)


class Age(Settings):
    soh: PerCell = 1.0
    """Each cell's capacity at the start, over the one in `pack`, which is then that of a new cell."""
    resistance_factor: PerCell = 1.0
    """Each cell's resistance at the start, over that of a new cell."""

    def wear(self, context: Context) -> Array:
        """Two rows: the capacity that each cell has lost, and the resistance that it has gained."""
        soh, factor = (draw(value, key, context.pack.cells, context.random(f"age.{key}")) for key, value in self)
        if not 0.05 <= soh.min() <= soh.max() <= 1:
            worst = soh.max() if soh.max() > 1 else soh.min()
            raise InputError(f"it comes to {worst:g}. Give a fraction from 0.05 to 1, such as 0.9 for 90 %.", "soh")
        if factor.min() < 1:
            raise InputError(f"it comes to {factor.min():g}. Give 1 or more: 1.2 for 20 % more.", "resistance_factor")
        return np.array([1 - soh, factor - 1])


def load_law(choice: "str | OwnLaw") -> AgeingLaw:
    kind = choice.kind if isinstance(choice, OwnLaw) else LAWS.get(choice) or load_class(choice, AgeingLaw)
    law = kind()
    if not hasattr(law, "settings"):  # a law may keep something else under this name
        law.settings = choice.settings if isinstance(choice, OwnLaw) else validate(kind.Settings, {})
    for name in ("calendar_exponents", "cycle_exponents"):
        if len(exponents := getattr(law, name)) != 2 or not all(0.1 <= each <= 10 for each in exponents):
            raise InputError(f"its {name} are {tuple(exponents)}. Give two numbers from 0.1 to 10.")
    return law


def ageing_warnings(choice: "str | OwnLaw", context: Context) -> list[str]:
    pack, (lowest_V, highest_V) = context.pack, load_law(choice).mid_ocv_V
    mid_V, found = pack.ocv_curve_V[len(pack.ocv_curve_V) // 2] / pack.series, []
    if not lowest_V <= mid_V <= highest_V:
        found.append(
            f"the ageing law is for cells with {lowest_V:g} to {highest_V:g} V at half charge, and this one has "
            f"{mid_V:.3g} V. Choose the law for its chemistry, and give a module as `pack.series` cells"
        )
    if context.duration_s < DAY_S:
        found.append("the cells are aged once a day, and this run is shorter, so it will show no ageing")
    return found
