"""Ends a run of several loops with the last of their protocols."""

from typing import Any

from ....protocols import Component, Inputs, Load, Outputs


class Finish(Component):
    inputs = {"loads": list[Load]}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        if all(load.ends_run for load in inputs["loads"]):
            self.stop_reason = "every protocol has ended"
        return {}

    def save_state(self) -> dict[str, Any]:
        return {}

    def load_state(self, state: dict[str, Any]) -> None:
        pass
