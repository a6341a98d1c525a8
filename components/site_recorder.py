"""The recorder of the components that belong to no loop."""

from ..protocols import Inputs, Outputs
from .recorder import Recorder


class SiteRecorder(Recorder):
    """Writes only signals, since each loop records its own pack."""

    inputs = {}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        self._add_signals(inputs)
        self._write()
        return {}

    def save_state(self) -> dict:
        return super().save_state()

    def load_state(self, state: dict) -> None:
        super().load_state(state)
