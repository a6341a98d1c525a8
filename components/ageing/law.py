"""The interface of an ageing law, and the two published laws that come with packloop."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...protocols import Array
from ...protocols import Settings as BaseSettings


class Wear(NamedTuple):
    """Two values, one for the capacity that is lost and one for the resistance that is gained."""

    capacity_loss: Any
    resistance_rise: Any


class Cycles(NamedTuple):
    """Cycles found by rainflow counting, among all the cells. Each array has one value a cycle."""

    depth: Array  # the range of SoC, as a fraction
    mean_soc: Array
    c_rate_per_h: Array  # the speed of the SoC, weighted by the charge that was moved
    rms_ocv_V: Array  # of one cell, over that range
    soh: Array  # the cell's capacity at the time, over its initial one


class AgeingLaw:
    """A law of the form k·tᵖ + c·Nᵠ, once for the capacity loss and once for the resistance rise.

    Both are fractions of the initial value. t is the time in seconds, and N the number of full cycles, to which a
    cycle of depth 0.2 adds 0.2. A subclass gives the exponents p and q, and works out the factors k and c from the
    conditions. When the conditions change, each term goes on from the wear that it has reached. A negative factor
    counts as 0.
    """

    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    """The type of `plant.ageing.settings`. The methods find an instance of it in `self.settings`."""
    settings: Any
    calendar_exponents = Wear(0.5, 1.0)
    cycle_exponents = Wear(0.5, 1.0)
    averages_daily = False
    """Set this if the law was fitted with k averaged over each day. Otherwise it follows k from step to step."""
    mid_ocv_V = (0.0, np.inf)
    """The law is for cells whose OCV at half charge is in this range. Any other cell gets a warning."""

    def calendar(self, soc: Array, temperature_K: Array, ocv_V: Array) -> Wear:
        """Return the calendar factor k for the capacity and for the resistance, each a number or an array.

        The arguments have a row for each step and a column for each cell. `ocv_V` is that of one cell of a module.
        """
        return Wear(0.0, 0.0)

    def cycling(self, cycles: Cycles) -> Wear:
        """Return the cycle factor c for the capacity and for the resistance, each a number or one value a cycle."""
        return Wear(0.0, 0.0)


class NaumannLfp(AgeingLaw):
    """A 3 Ah Sony LFP cell. Naumann et al., doi 10.1016/j.est.2018.01.019 and 10.1016/j.jpowsour.2019.227666."""

    mid_ocv_V = (3.1, 3.45)

    def calendar(self, soc: Array, temperature_K: Array, ocv_V: Array) -> Wear:
        warmth_mol_per_J, above_half = (1 / 298.15 - 1 / temperature_K) / 8.3144598, soc - 0.5
        return Wear(
            1.2571e-5 * np.exp(17126 * warmth_mol_per_J) * (2.8575 * above_half**2 * above_half + 0.60225),
            3.4194e-10 * np.exp(71827 * warmth_mol_per_J) * (1.5604 - 3.3903 * above_half**2),
        )

    def cycling(self, cycles: Cycles) -> Wear:
        return Wear(
            0.01 * (0.0630 * cycles.c_rate_per_h + 0.0971) * (4.0253 * (cycles.depth - 0.6) ** 3 + 1.0923),
            0.01 * (0.0021 - 0.0020 * cycles.c_rate_per_h) * (6.8477 * (cycles.depth - 0.5) ** 3 + 0.9182),
        )


class SchmalstiegNmc(AgeingLaw):
    """A 2.15 Ah Sanyo NMC cell. Schmalstieg et al., doi 10.1016/j.jpowsour.2014.02.012."""

    calendar_exponents = Wear(0.75, 0.75)
    averages_daily = True
    mid_ocv_V = (3.5, 3.95)

    def calendar(self, soc: Array, temperature_K: Array, ocv_V: Array) -> Wear:
        from_days = 86400**-0.75
        return Wear(
            (7.543 * ocv_V - 23.75) * 1e6 * from_days * np.exp(-6976 / temperature_K),
            (5.270 * ocv_V - 16.32) * 1e5 * from_days * np.exp(-5986 / temperature_K),
        )

    def cycling(self, cycles: Cycles) -> Wear:
        moved_Ah = 2 * 2.15 * cycles.soh  # in and out of the law's own cell, in one full cycle
        return Wear(
            (7.348e-3 * (cycles.rms_ocv_V - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * cycles.depth) * np.sqrt(moved_Ah),
            (2.153e-4 * (cycles.rms_ocv_V - 3.725) ** 2 - 1.521e-5 + 2.798e-4 * cycles.depth) * moved_Ah,
        )
