"""The demand's section of a scenario."""

from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.settings import NonNegative, Period, Positive, by_kind
from ..tables.options import Column
from .file_options import FileProfile
from .series import Series


class Constant(Settings):
    kind: Literal["constant"] = "constant"
    power_W: float
    """Positive in discharge."""

    def series(self) -> Series:
        power_W = np.array([self.power_W])
        return Series(np.array([0.0, 1.0]), power_W, power_W, after_W=self.power_W)


class Square(Settings):
    kind: Literal["square"] = "square"
    power_W: float
    """The power of the first half. The second has the opposite sign."""
    half_period_s: Period
    """The time between reversals."""

    def series(self) -> Series:
        powers_W = np.array([self.power_W, -self.power_W])
        return Series(np.array([0, 1, 2.0]) * self.half_period_s, powers_W, powers_W, repeat=True)


class Steps(Settings):
    kind: Literal["steps"] = "steps"
    times_s: list[NonNegative] = Field(min_length=1)
    """When each step starts, rising. Before the first, the power is 0."""
    powers_W: list[float]
    """The power of each. The last holds to the end."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.powers_W) != len(self.times_s):
            raise InputError(
                f"there are {len(self.powers_W)} for {len(self.times_s)} times. Give one for each.", "powers_W"
            )
        if (np.diff(self.times_s) <= 0).any():
            raise InputError("the times do not rise throughout. Sort them, and drop repeats.", "times_s")
        return self

    def series(self) -> Series:
        powers_W = np.array([0.0, *self.powers_W[:-1]])
        return Series(np.array([0.0, *self.times_s]), powers_W, powers_W, after_W=self.powers_W[-1])


class Nominal(Settings):
    """The profile, without `noise_W`."""

    kind: Literal["nominal"] = "nominal"


class Perfect(Settings):
    """The true load, noise included."""

    kind: Literal["perfect"] = "perfect"


class Noisy(Settings):
    kind: Literal["noisy"] = "noisy"
    error_W: NonNegative
    """The true load, with an error of its own within ± this, drawn like the noise."""


class Persistence(Settings):
    """The load of the period just ended, held."""

    kind: Literal["persistence"] = "persistence"


class SecondColumn(Settings):
    kind: Literal["column"] = "column"
    column: Column
    """Another column of the profile's file, read and scaled like the first."""


if TYPE_CHECKING:
    ProfileSettings = Constant | Square | Steps | FileProfile
    ForecastSettings = Nominal | Perfect | Noisy | Persistence | SecondColumn | ProfileSettings
else:
    ProfileSettings = by_kind(Constant, Square, Steps, FileProfile)
    ForecastSettings = by_kind(Nominal, Perfect, Noisy, Persistence, SecondColumn, Constant, Square, Steps, FileProfile)


class DemandSettings(Settings):
    period_s: Period = 1.0
    """The time between the demand's steps. The load is the profile's mean over it, or over the plant's period if that
    is longer. By default it is the plant's period, or 1 s where that loses nothing of the profile."""
    profile: ProfileSettings
    """The load."""
    noise_W: NonNegative = 0.0
    """Noise on the load, within ± this."""
    noise_period_s: float = Field(default=60.0, ge=1e-3)
    """The time between draws of the noise, which is straight in between."""
    forecast: ForecastSettings = Field(default_factory=Nominal)
    """What the planner and the controller expect: one of these kinds, or any profile."""
    forecast_horizon_s: Positive = 3600.0
    """How far the forecast reaches. Its last value holds from there."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.forecast, SecondColumn) and not isinstance(self.profile, FileProfile):
            raise InputError("a column needs a profile from a file. Choose another kind.", "forecast")
        return self
