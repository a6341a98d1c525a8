"""The keys of a pack whose cells are wired together, behind one converter."""

from typing import Literal

from pydantic import Field

from ...protocols import InputError, Settings
from ...protocols.settings import NonNegative, Positive, Soc


class Bleed(Settings):
    resistance_ohm: Positive
    """The resistor that the BMS can switch across each cell. It is off while the pack discharges."""
    from_soc: Soc = 0.8
    """A cell is bled only at this SoC or above, so that the cells become full together."""
    gap_soc: float = Field(default=0.005, ge=1e-4, le=1)
    """A cell is bled while its SoC is more than this above that of the emptiest in series with it."""


class Wiring(Settings):
    series: int = Field(default=1, ge=1)
    """How many cells stand in series. Cell j stands at the position `j // parallel`."""
    parallel: int = Field(default=1, ge=1)
    """How many branches stand side by side. Cell j is in the branch `j % parallel`."""
    layout: Literal["groups", "strings"] = "groups"
    """`groups` joins the branches at every position, and `strings` joins them only at the pack's two ends."""
    interconnect_ohm: NonNegative = 0.0
    """The resistance of one link. There is one for each cell: it leads from one branch to the next where they are
    joined, and otherwise from one position to the next. Branch 0 is nearest to the terminals."""
    bleed: Bleed | None = None
    """Passive balancing, through a resistor across each cell."""

    def check(self, cells: int) -> None:
        if (wired := self.series * self.parallel) != cells:
            raise InputError(
                f"{self.series} in series by {self.parallel} in parallel make {wired:,} cells, and `pack.cells` is "
                f"{cells:,}. Make them agree."
            )
