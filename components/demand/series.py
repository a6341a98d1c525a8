"""Power over time, known by its running energy, so that a mean over any interval loses no pulse."""

from typing import Protocol

import numpy as np

from ...protocols import Array


def _steps(values: Array) -> Array:
    return values[..., 1:] - values[..., :-1]  # np.diff, at a fifth of its cost on short arrays


class Profile(Protocol):
    def mean_power_W(self, edges_s: Array) -> Array:
        """The mean between each two edges. The edges rise along their last axis."""
        ...


class Series:
    """Straight from `start_W[k]` at `times_s[k]` to `end_W[k]` at `times_s[k + 1]`.

    Time starts at 0. After the last time it repeats, or else stays at `after_W`.
    """

    def __init__(
        self, times_s: Array, start_W: Array, end_W: Array, repeat: bool = False, after_W: float = 0.0
    ) -> None:
        self.times_s, self.start_W, self.end_W = times_s, start_W, end_W
        self._repeat, self._after_W = repeat, after_W
        self._energy_J = np.concatenate(([0.0], np.cumsum(0.5 * (start_W + end_W) * _steps(times_s))))

    @property
    def duration_s(self) -> float:
        return float(self.times_s[-1])

    @property
    def energy_J(self) -> float:
        return float(self._energy_J[-1])

    @property
    def range_W(self) -> tuple[float, float]:
        return float(min(self.start_W.min(), self.end_W.min())), float(max(self.start_W.max(), self.end_W.max()))

    def mean_power_W(self, edges_s: Array) -> Array:
        if self._repeat:
            laps, within_s = np.divmod(edges_s, self.duration_s)
            outside_J = _steps(laps) * self.energy_J
        else:
            within_s = np.minimum(edges_s, self.duration_s)
            outside_J = _steps(edges_s - within_s) * self._after_W
        k, into_s, power_W = self._locate(within_s)
        # Differences are taken part by part, so that a year's energy does not drown a millisecond's.
        inside_J = _steps(self._energy_J[k]) + _steps(0.5 * (self.start_W[k] + power_W) * into_s)
        return (outside_J + inside_J) / _steps(edges_s)

    def turns_on_whole_seconds(self) -> bool:
        return bool(np.abs(self.times_s - self.times_s.round()).max() < 1e-6)

    def negated(self) -> "Series":
        return Series(self.times_s, -self.start_W, -self.end_W, self._repeat, -self._after_W)

    def window(self, start_s: float, end_s: float) -> "Series":
        (first, last), _, (first_W, last_W) = self._locate(np.array([start_s, end_s]))
        if self.times_s[last] == end_s and last > first:
            last, last_W = last - 1, self.end_W[last - 1]
        start_W, end_W = self.start_W[first : last + 1].copy(), self.end_W[first : last + 1].copy()
        start_W[0], end_W[-1] = first_W, last_W
        times_s = np.concatenate(([start_s], self.times_s[first + 1 : last + 1], [end_s])) - start_s
        return Series(times_s, start_W, end_W)

    def _locate(self, times_s: Array) -> tuple[np.ndarray, Array, Array]:
        """For each time its segment, how far into that it is, and the power there."""
        k = self.times_s[1:-1].searchsorted(times_s, "right")
        into_s, length_s = times_s - self.times_s[k], self.times_s[k + 1] - self.times_s[k]
        return (k, into_s, self.start_W[k] + (self.end_W[k] - self.start_W[k]) * into_s / np.maximum(length_s, 1e-300))


class Noise:
    """Drawn evenly within ± an amplitude once a period, and straight in between. It never runs out."""

    _BLOCK = 1024

    def __init__(self, amplitude_W: float, period_s: float, random: np.random.Generator) -> None:
        self._amplitude_W, self._period_s = amplitude_W, period_s
        self._seed = int(random.integers(2**63))
        self._blocks = (0, -1)

    def mean_power_W(self, edges_s: Array) -> Array:
        block_s = self._BLOCK * self._period_s
        blocks = int(edges_s.min() // block_s), int(edges_s.max() // block_s)
        if blocks != self._blocks:  # even if they are among those held, so that the last bit has no memory
            # Each block has its own stream, so the noise does not depend on who asked for what, or when.
            streams = (np.random.default_rng([self._seed, block]) for block in range(blocks[0], blocks[1] + 2))
            draws_W = np.concatenate([stream.uniform(-1, 1, self._BLOCK) for stream in streams]) * self._amplitude_W
            times_s = np.arange(len(draws_W), dtype=np.float64) * self._period_s
            self._blocks, self._series = blocks, Series(times_s, draws_W[:-1], draws_W[1:])
        return self._series.mean_power_W(edges_s - blocks[0] * block_s)


class Sum:
    """Profiles added together."""

    def __init__(self, *parts: Profile) -> None:
        self._parts = parts

    def mean_power_W(self, edges_s: Array) -> Array:
        return sum((part.mean_power_W(edges_s) for part in self._parts[1:]), self._parts[0].mean_power_W(edges_s))
