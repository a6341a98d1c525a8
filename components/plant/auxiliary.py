"""What a storage system draws for itself: its controls and pumps, and the chiller that removes the cells' heat."""

from pydantic import Field

from ...protocols import Settings
from ...protocols.settings import NonNegative

_LAG_S = 300.0  # heat takes about this long to reach the chiller


class AuxiliarySettings(Settings):
    base_W: NonNegative = 0.0
    """What the whole plant always draws, as for its controls and pumps."""
    cop: float | None = Field(default=None, ge=0.1, le=100)
    """The chiller's coefficient of performance: the watts of the cells' heat that it removes for each watt that it
    draws. Without it, cooling is free."""


class Auxiliary:
    """`power_W` is the present draw. Heat waits until it is removed, so no step's length changes the energy."""

    def __init__(self, settings: AuxiliarySettings, period_s: float) -> None:
        self._settings, self._lag_s = settings, max(_LAG_S, period_s)
        self.waiting_J = 0.0

    @property
    def power_W(self) -> float:
        cop = self._settings.cop
        return self._settings.base_W + (max(self.waiting_J, 0.0) / (self._lag_s * cop) if cop else 0.0)

    def cool(self, step_s: float, heat_W: float) -> None:
        """Count a stretch in which the cells made this heat."""
        self.waiting_J += (heat_W - max(self.waiting_J, 0.0) / self._lag_s) * step_s
