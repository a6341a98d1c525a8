"""When the components of a fast loop should share a core: waking another can cost more than their steps do."""

from ..engine.lifecycle import Message

_LIGHT_STEP_S = 250e-6  # about what it costs to wake a process on another core
_BRISK_STEPS_PER_S = 500  # a slower loop is waiting for something else, which may need every core
_ENOUGH_STEPS = 100


class Pairing:
    """Decides from the components' progress messages, so that it serves a user's own as well."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._last: dict[str, tuple[float, int, float]] = {}
        self._light: dict[str, bool] = {}
        self._paired = False

    def is_due(self, name: str, message: Message, now_s: float) -> bool:
        """True once, when all have lately taken short steps at a high rate."""
        if self._paired or name not in self.names or "busy_s" not in message:
            return False
        now = now_s, message["steps"], message["busy_s"]
        wall_s, steps, busy_s = (new - old for new, old in zip(now, self._last.get(name, now), strict=True))
        self._last[name] = now
        self._light[name] = steps >= max(_ENOUGH_STEPS, _BRISK_STEPS_PER_S * wall_s) and busy_s < steps * _LIGHT_STEP_S
        self._paired = all(self._light.get(each) for each in self.names)
        return self._paired
