"""The demand's section of a scenario."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.remarks import Start, starts_at
from ...protocols.settings import (
    NonNegative,
    Ordered,
    Period,
    Positive,
    Soc,
    by_kind,
    check_one_each,
    check_rising,
)
from ..support.tables.options import Column
from .file_options import FileProfile
from .frequency import FrequencyResponse
from .protocol.settings import ProtocolChoice
from .series import Series


class Constant(Settings):
    kind: Literal["constant"] = "constant"
    power_W: float
    """The power, which is positive when the pack discharges."""

    def series(self) -> Series:
        power_W = np.array([self.power_W])
        return Series(np.array([0.0, 1.0]), power_W, power_W, after_W=self.power_W)


class Square(Settings):
    kind: Literal["square"] = "square"
    power_W: float
    """The power in the first half of each period. The second half has the opposite sign."""
    half_period_s: Period
    """The time from one change of sign to the next."""

    def series(self) -> Series:
        powers_W = np.array([self.power_W, -self.power_W])
        return Series(np.array([0, 1, 2.0]) * self.half_period_s, powers_W, powers_W, repeat=True)


class Steps(Settings):
    kind: Literal["steps"] = "steps"
    times_s: list[NonNegative] = Field(min_length=1)
    """The time at which each step starts, in rising order. Before the first step, the power is 0."""
    powers_W: list[float]
    """The power of each step. The last one holds until the run ends."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_each(self.powers_W, self.times_s, "times", "powers_W")
        check_rising(self.times_s, "times", "times_s")
        return self

    def series(self) -> Series:
        powers_W = np.array([0.0, *self.powers_W[:-1]])
        return Series(np.array([0.0, *self.times_s]), powers_W, powers_W, after_W=self.powers_W[-1])


class Daily(Settings):
    kind: Literal["daily"] = "daily"
    hours: list[Annotated[float, Field(ge=0, lt=24)]] = Field(min_length=1)
    """The hours of the day at which the power is given, in rising order. A run starts at midnight on Monday
    1 January, and its years have 365 days."""
    powers_W: list[float]
    """The power at each of those hours. The last one lasts through midnight, until the next day's first."""
    interpolation: Literal["hold", "linear"] = "hold"
    """Whether each power holds until the next time, or changes evenly into the next power."""
    weekday_factors: Annotated[list[float], Field(min_length=7, max_length=7)] | None = None
    """A factor on the power for each day of the week, from Monday."""
    month_factors: Annotated[list[float], Field(min_length=12, max_length=12)] | None = None
    """A factor on the power for the middle of each month, from January. The factor changes evenly from one month to the
    next."""
    random_factor: Annotated[tuple[float, float], Ordered] | None = None
    """Each day also gets a factor drawn from [lowest, highest], as for clouds. The draws repeat after seven years."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_each(self.powers_W, self.hours, "times", "powers_W")
        check_rising(self.hours, "times", "hours")
        return self

    def series(self, random: np.random.Generator) -> Series:
        starts_at(Start("a daily profile", 0, 0 if self.month_factors else None))
        hours = np.union1d([0.0, 24.0], self.hours)
        if self.interpolation == "hold":
            start_W = end_W = np.array(self.powers_W)[np.searchsorted(self.hours, hours[:-1], "right") - 1]
        else:
            powers_W = np.interp(hours, self.hours, self.powers_W, period=24)
            start_W, end_W = powers_W[:-1], powers_W[1:]
        days = np.arange(7 * 365)  # after which both the weeks and the years start again
        factors = np.resize(self.weekday_factors or 1.0, len(days))
        factors = factors * np.interp(
            days + 0.5, (np.arange(12) + 0.5) * 365 / 12, self.month_factors or [1.0] * 12, period=365
        )
        factors *= random.uniform(*self.random_factor or (1.0, 1.0), len(days))
        times_s = 3600 * np.append(24 * days[:, None] + hours[:-1], 24 * len(days))
        return Series(times_s, np.outer(factors, start_W).ravel(), np.outer(factors, end_W).ravel(), repeat=True)


class Nominal(Settings):
    """The forecast is the profile itself, without the noise of `noise_W`."""

    kind: Literal["nominal"] = "nominal"


class Perfect(Settings):
    """The forecast is the true load, with its noise."""

    kind: Literal["perfect"] = "perfect"


class Noisy(Settings):
    kind: Literal["noisy"] = "noisy"
    error_W: NonNegative
    """The forecast is the true load plus a random error of up to this size, which is drawn each `noise_period_s`."""


class Persistence(Settings):
    """The forecast is that the load of the period that has just ended will go on."""

    kind: Literal["persistence"] = "persistence"


class SecondColumn(Settings):
    kind: Literal["column"] = "column"
    column: Column
    """The column of the profile's file that holds the forecast. It is read and scaled as the demand's column is."""


if TYPE_CHECKING:
    ProfileSettings = Constant | Square | Steps | Daily | FileProfile | FrequencyResponse
    ForecastSettings = Nominal | Perfect | Noisy | Persistence | SecondColumn | ProfileSettings
else:
    ProfileSettings = by_kind(Constant, Square, Steps, Daily, FileProfile, FrequencyResponse)
    ForecastSettings = by_kind(
        Nominal,
        Perfect,
        Noisy,
        Persistence,
        SecondColumn,
        Constant,
        Square,
        Steps,
        Daily,
        FileProfile,
        FrequencyResponse,
    )


class Site(Settings):
    solar: ProfileSettings | None = None
    """The power that the site's solar panels give, as a positive profile. It is taken off the site's load."""
    discharge_above_W: float | None = None
    """The pack serves the part of the site's load that is above this."""
    charge_below_W: float | None = None
    """While the site's load is below this, the pack may charge with the difference. With 0, it stores only
    spare solar power."""
    most_charge_W: Positive | None = None
    """The highest power with which the pack charges. By default only the cells' limits hold it back."""
    schedule: ProfileSettings | None = None
    """A profile of the pack's own power, positive in discharge, to follow instead of the two thresholds. It is usually
    of kind `daily`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        above_W, below_W = self.discharge_above_W, self.charge_below_W
        if self.schedule and (above_W, below_W, self.most_charge_W) != (None, None, None):
            raise InputError(
                "it says all that the pack does. Remove it, or the thresholds and `most_charge_W`.", "schedule"
            )
        if not self.schedule and above_W is None and below_W is None:
            raise InputError(
                "the pack has nothing to do. Give `discharge_above_W` and `charge_below_W`, or a `schedule`."
            )
        if above_W is not None and below_W is not None and below_W > above_W:
            raise InputError(f"it is above `discharge_above_W`. Give {above_W:g} or less.", "charge_below_W")
        return self


class SocManagement(Settings):
    soc: Annotated[tuple[Soc, Soc], Ordered]
    """The window, as [lowest, highest], for the SoC of all the cells in service together."""
    power_W: Positive
    """Once the SoC leaves the window, the pack buys or sells this power until it is back in the window's middle."""


class DemandSettings(Settings):
    period_s: Period = 1.0
    """The time between the demand's steps. The load is the profile's mean over that time, or over the plant's period if
    that is longer. By default it is the plant's period. For a faster plant it is 1 s, if that loses no detail of the
    load."""
    profile: ProfileSettings
    """The load on the pack. With a `site`, it is the load of the whole site instead."""
    protocol: ProtocolChoice | None = None
    """A test protocol to follow in place of a profile: a list of steps, or `steps` and `repeat`. The run ends with
    it."""
    site: Site | None = None
    """Puts the pack behind a site's meter. The grid then gives whatever the pack does not."""
    soc_management: SocManagement | None = None
    """Adds a steady power to the load and its forecast whenever the pack has drifted too far towards empty or full."""
    noise_W: NonNegative = 0.0
    """The load gets random noise of up to this size, in either direction."""
    noise_period_s: float = Field(default=60.0, ge=1e-3)
    """The time between two draws of the noise. The noise changes evenly from one draw to the next."""
    forecast: ForecastSettings = Field(default_factory=Nominal)
    """The load that the planner and the controller expect. It may follow from the true load, or be a profile of its
    own. By default it is `nominal`."""
    forecast_horizon_s: Positive = 3600.0
    """How far ahead the forecast reaches. Beyond that, its last value is taken to hold."""

    @model_validator(mode="before")
    @classmethod
    def _a_protocol_needs_no_profile(cls, given: Any) -> Any:
        has_protocol = isinstance(given, dict) and given.get("protocol") is not None
        return given | {"profile": given.get("profile") or Constant(power_W=0).model_dump()} if has_protocol else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.forecast, SecondColumn) and not isinstance(self.profile, FileProfile):
            raise InputError("a column needs a profile from a file. Choose another kind.", "forecast")
        return self
