"""For how long a component has had to fall back on something safe."""

from typing import Any

_LISTED = 20


class Spells:
    def __init__(self) -> None:
        self.is_on = False
        self._spells: list[list[float]] = []  # the first few and the latest, each as [start, end]
        self._count, self._total_s, self._longest_s = 0, 0.0, 0.0

    def note(self, is_on: bool, time_s: float) -> bool:
        """Say how it stands from this time on. Returns whether that is a change."""
        if self.is_on:
            latest = self._spells[-1]
            self._total_s += time_s - latest[1]
            latest[1], self._longest_s = time_s, max(self._longest_s, time_s - latest[0])
        elif is_on:
            self._spells[_LISTED:] = [[time_s, time_s]]
            self._count += 1
        has_changed, self.is_on = is_on != self.is_on, is_on
        return has_changed

    def status(self, name: str) -> dict[str, Any]:
        """An entry for a status's `spells`, or none if there has been no spell."""
        found = {"count": self._count, "total_s": self._total_s, "longest_s": self._longest_s}
        return {name: found | {"first_s": [list(each) for each in self._spells[:_LISTED]]}} if self._count else {}

    def save_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state(self, state: dict[str, Any] | None) -> None:
        """A checkpoint of 0.1.0 has none."""
        vars(self).update(state or {})
