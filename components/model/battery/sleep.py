"""Which converters are awake, and which of those have woken."""

from typing import Any

import numpy as np

from ....protocols import Array, Converter

EARLY_S = 1e-6  # after years, a time in seconds is coarser than the clock's nanoseconds


class Sleep:
    """All start awake. One that cannot sleep counts as asleep while staging leaves it idle, and draws no less."""

    def __init__(self, converter: Converter, cells: int) -> None:
        self._converter = converter
        self.awake, self.ready_s = np.ones(cells), np.zeros(cells)  # 1 or 0, and when each has woken
        self.switchings = 0  # either way
        self.used = converter.sleeps

    def follow(self, awake: Array, time_s: float, counted: bool = True) -> None:
        """From `time_s`, keep awake those for which `awake` is 1, and let the others sleep."""
        self.used = True
        if changes := int(np.count_nonzero(awake != self.awake)):
            self.ready_s[awake > self.awake] = time_s + self._converter.wake_s
            self.awake[:], self.switchings = awake, self.switchings + changes * counted

    def ready(self, time_s: float) -> Array:
        """1 for each converter that can carry a current, and 0 for the others."""
        return self.awake * (self.ready_s <= time_s + EARLY_S)

    def draw_W(self, in_service: Array, serving: int) -> float:
        """What the converters draw from the bus, whatever they carry. `serving` is the sum of `in_service`."""
        converter = self._converter
        if not converter.sleeps:
            return converter.awake_W * serving
        return converter.sleep_W * serving + (converter.awake_W - converter.sleep_W) * float(self.awake @ in_service)

    def save_state(self) -> dict[str, Any] | None:
        return {"awake": self.awake, "ready_s": self.ready_s, "switchings": self.switchings} if self.used else None

    def load_state(self, state: dict[str, Any] | None) -> None:
        if state:
            self.awake[:], self.ready_s[:] = state["awake"], state["ready_s"]
            self.switchings, self.used = state["switchings"], True
