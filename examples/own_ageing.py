"""An ageing law of your own, made from the terms of a warranty.

packloop run container-year --set plant.ageing=examples/own_ageing.py:Warranty
"""

from packloop import AgeingLaw, Wear

YEAR_S = 365 * 86400


class Warranty(AgeingLaw):
    """A cell loses 1 % of its capacity a year at 25 °C, twice that for each 10 K more, and 20 % in 6,000 cycles."""

    calendar_exponents = cycle_exponents = Wear(1, 1)  # wear grows in proportion to the time and to the cycles

    def calendar(self, soc, temperature_K, ocv_V):
        loss_per_s = 0.01 / YEAR_S * 2 ** ((temperature_K - 298.15) / 10)
        return Wear(capacity_loss=loss_per_s, resistance_rise=2 * loss_per_s)

    def cycling(self, cycles):
        return Wear(capacity_loss=0.2 / 6000, resistance_rise=0)
