"""From the demand's settings to its powers over time."""

import math
from typing import NamedTuple

import numpy as np

from ...protocols import Array, Context, InputError
from ...protocols.errors import keyed
from ...protocols.remarks import note
from .file_options import FileProfile
from .frequency import FrequencyResponse
from .series import Noise, Profile, Series, Sum
from .settings import Daily, DemandSettings, Noisy, Nominal, Perfect, Persistence, ProfileSettings, SecondColumn, Site


class Read(NamedTuple):
    series: Series
    scale: float = 1.0
    notes: tuple[str, ...] = ()
    end_s: float = math.inf  # where a file that does not repeat runs out


def read(profile: ProfileSettings, random: np.random.Generator) -> Read:
    """The power over time that these settings describe. `random` draws a daily profile's factors."""
    if isinstance(profile, FrequencyResponse):
        (series, notes), scale = profile.read(), 1.0
    elif isinstance(profile, FileProfile):
        from .profile_file import read_profile  # loads pyarrow

        series, _, scale, notes = read_profile(profile)
    else:
        return Read(profile.series(random) if isinstance(profile, Daily) else profile.series())
    note(f"{profile.path.name} was read for the demand as: {'; '.join(notes)}")
    return Read(series, scale, tuple(notes), math.inf if profile.repeat else series.duration_s)


def _given_profiles(settings: DemandSettings) -> dict[str, ProfileSettings]:
    """Those that make the true load, by key."""
    site = settings.site
    given = {"profile": settings.profile, "site.solar": site and site.solar, "site.schedule": site and site.schedule}
    return {key: profile for key, profile in given.items() if profile}


class Shaving:
    """What a site's thresholds ask of the pack."""

    def __init__(self, site: Site, load: Profile) -> None:
        self._load, self._most_charge_W = load, site.most_charge_W or math.inf
        self._above_W = math.inf if site.discharge_above_W is None else site.discharge_above_W
        self._below_W = -math.inf if site.charge_below_W is None else site.charge_below_W

    def mean_power_W(self, edges_s: Array) -> Array:
        load_W = self._load.mean_power_W(edges_s)
        return np.maximum(load_W - self._above_W, 0.0) - np.clip(self._below_W - load_W, 0.0, self._most_charge_W)


class Powers:
    """The true load on the pack, the expected one, and a site's own. `sources` has the profiles behind them, by key."""

    def __init__(self, settings: DemandSettings, context: Context) -> None:
        self._settings, self._context = settings, context
        self.sources: dict[str, Read] = {}
        series = {key: self._read(key, profile) for key, profile in _given_profiles(settings).items()}
        solar = [series["site.solar"].negated()] if "site.solar" in series else []
        if solar and solar[0].energy_J > 0:
            raise InputError("its power is negative on the whole. Give what the panels make as positive.", "site.solar")

        def true_load() -> Sum:  # a new one for each use, as noise keeps the stretch that it was last asked for
            return Sum(series["profile"], *self._noise(settings.noise_W, "noise"), *solar)

        self.load: Profile = true_load()
        self.expected: Profile = true_load()
        self.site: Profile | None = None
        if isinstance(forecast := settings.forecast, SecondColumn):
            changes = {"column": forecast.column, "scale": self.sources["profile"].scale, "peak_W": None}
            if not isinstance(getattr(settings.profile, "subtract", None), dict):
                changes["subtract"] = None  # the forecast's column is the whole forecast
            forecast = settings.profile.model_copy(update=changes)
        if isinstance(forecast, Noisy):
            self.expected = Sum(self.expected, *self._noise(forecast.error_W, "forecast"))
        elif not isinstance(forecast, Perfect | Persistence):
            nominal = series["profile"] if isinstance(forecast, Nominal) else self._read("forecast", forecast)
            self.expected = Sum(nominal, *solar)
        if site := settings.site:
            self.site = self.load
            self.load, self.expected = (
                series.get("site.schedule") or Shaving(site, each) for each in (self.load, self.expected)
            )

    def _noise(self, amplitude_W: float, purpose: str) -> list[Profile]:
        return [Noise(amplitude_W, self._settings.noise_period_s, self._context.random(purpose))] if amplitude_W else []

    def _read(self, key: str, profile: ProfileSettings) -> Series:
        with keyed(key):
            self.sources[key] = read(profile, self._context.random(key))
        return self.sources[key].series


def default_period_s(settings: DemandSettings, plant_s: float) -> float:
    """The demand's period by default: 1 s where that loses no detail of the load, and otherwise the plant's."""
    divides_a_second = plant_s < 1 and abs(1 / plant_s - round(1 / plant_s)) <= 1e-9
    if not divides_a_second or (settings.noise_W and settings.noise_period_s < 20):
        return plant_s
    for key, profile in _given_profiles(settings).items():
        with keyed(key):
            if not read(profile, np.random.default_rng(0)).series.turns_on_whole_seconds():
                return plant_s
    return 1.0
