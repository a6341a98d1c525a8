"""What a run's cells are called."""

from collections import Counter
from typing import Any

_LONGEST_LABEL = 40


class CellNames:
    def __init__(self, scenario: dict[str, Any]) -> None:
        pack = scenario["pack"]
        self.noun = "cell" if pack.get("series", 1) * pack.get("parallel", 1) == 1 else "module"
        self.labels = [label[:_LONGEST_LABEL] for label in pack.get("labels") or ()]
        self._uses = Counter(self.labels)

    def __getitem__(self, cell: int) -> str:
        """Its own label, with its number where the label alone would not tell it from the others."""
        if not self.labels:
            return f"{self.noun} {cell}"
        label = self.labels[cell]
        return label if self._uses[label] == 1 and label.strip(" 0123456789") else f"{self.noun} {cell} ({label})"
