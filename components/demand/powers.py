"""From the demand's settings to its powers over time."""

import math
from typing import NamedTuple

from ...protocols import Context
from ...protocols.errors import keyed
from .file_options import FileProfile
from .series import Noise, Profile, Series, Sum
from .settings import DemandSettings, Noisy, Nominal, Perfect, Persistence, ProfileSettings, SecondColumn


class Read(NamedTuple):
    series: Series
    scale: float = 1.0
    notes: tuple[str, ...] = ()
    end_s: float = math.inf  # where a file that does not repeat runs out


def read(profile: ProfileSettings) -> Read:
    if not isinstance(profile, FileProfile):
        return Read(profile.series())
    from .profile_file import read_profile  # loads pyarrow

    found = read_profile(profile)
    return Read(found.series, found.scale, tuple(found.notes), math.inf if profile.repeat else found.series.duration_s)


class Powers:
    """The true load and the expected one. `sources` has each profile that they come from, by what to call it."""

    def __init__(self, settings: DemandSettings, context: Context) -> None:
        self.sources: dict[str, Read] = {}
        profile, forecast = settings.profile, settings.forecast
        nominal = self._read("profile", "the profile", profile)

        def noise(amplitude_W: float, purpose: str) -> list[Profile]:
            # A new one each time, as each keeps the stretch that it was last asked for.
            return [Noise(amplitude_W, settings.noise_period_s, context.random(purpose))] if amplitude_W else []

        if isinstance(forecast, SecondColumn):
            changes = {"column": forecast.column, "scale": self.sources["the profile"].scale, "peak_W": None}
            forecast = profile.model_copy(update=changes)
        expected: list[Profile] = [nominal]
        if isinstance(forecast, Perfect | Noisy | Persistence):
            expected += noise(settings.noise_W, "noise")
            expected += noise(forecast.error_W, "forecast") if isinstance(forecast, Noisy) else []
        elif not isinstance(forecast, Nominal):
            expected = [self._read("forecast", "the forecast", forecast)]
        self.load, self.expected = Sum(nominal, *noise(settings.noise_W, "noise")), Sum(*expected)

    def _read(self, key: str, name: str, profile: ProfileSettings) -> Series:
        with keyed(key):
            self.sources[name] = read(profile)
        return self.sources[name].series


def default_period_s(settings: DemandSettings, plant_s: float) -> float:
    """The plant's period. One second saves steps where the plant's divides it and the load holds nothing finer."""
    if plant_s >= 1 or abs(1 / plant_s - round(1 / plant_s)) > 1e-9:
        return plant_s
    with keyed("profile"):
        resolved = read(settings.profile).series.is_resolved_by(1.0)
    return 1.0 if resolved and (not settings.noise_W or settings.noise_period_s >= 20) else plant_s
