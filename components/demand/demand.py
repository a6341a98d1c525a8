"""The demand as a component: the true load for the plant, and apart from it a forecast."""

import numpy as np

from ...protocols import Array, Component, Context, Forecast, Inputs, Load, Outputs
from ...protocols.clock import NS_PER_S
from ...protocols.errors import keyed
from .file_options import FileProfile
from .series import Noise, Profile
from .settings import Constant, DemandSettings, Noisy, Perfect, Persistence, SecondColumn, Square, Steps

_EVEN_INTERVALS = 64


def forecast_offsets_s(step_s: float, horizon_s: float) -> Array:
    """Even edges at first and then ever wider ones, so that a long horizon makes a short message."""
    offsets_s = [0.0, step_s]
    while offsets_s[-1] < horizon_s:
        even = len(offsets_s) <= _EVEN_INTERVALS
        offsets_s.append(len(offsets_s) * step_s if even else 1.05 * offsets_s[-1])
    return np.array(offsets_s)


def _mean_W(parts: list[Profile], edges_s: Array) -> Array:
    return sum((part.mean_power_W(edges_s) for part in parts[1:]), parts[0].mean_power_W(edges_s))


class Demand(Component):
    Settings = DemandSettings
    outputs = {"load": Load, "forecast": Forecast}

    def __init__(self, settings: DemandSettings, context: Context) -> None:
        super().__init__(settings, context)
        profile, forecast = settings.profile, settings.forecast
        with keyed("profile"):
            if isinstance(profile, FileProfile):
                from .profile_file import read_profile  # loads pyarrow

                nominal, _, scale, self._notes = read_profile(profile)
                if isinstance(forecast, SecondColumn):
                    forecast = profile.model_copy(update={"column": forecast.column, "scale": scale, "peak_W": None})
            else:
                nominal, self._notes = profile.series(), []
        with keyed("forecast"):
            own_forecast = forecast.series() if isinstance(forecast, Constant | Square | Steps) else None
            if isinstance(forecast, FileProfile):
                from .profile_file import read_profile

                own_forecast = read_profile(forecast).series

        self._end_s = nominal.duration_s if isinstance(profile, FileProfile) and not profile.repeat else np.inf
        self._load: list[Profile] = [nominal]
        self._expected: list[Profile] = [own_forecast or nominal]
        if settings.noise_W:  # one for each, as each keeps the stretch that it was last asked for
            for parts in (self._load, self._expected) if isinstance(forecast, Perfect | Noisy) else (self._load,):
                parts.append(Noise(settings.noise_W, settings.noise_period_s, context.random("noise")))
        if isinstance(forecast, Noisy):
            self._expected.append(Noise(forecast.error_W, settings.noise_period_s, context.random("forecast")))
        # A plant slower than the demand reads only some samples, so each covers the plant's whole step.
        step_s = max(context.period_s, context.periods_s.get("plant", 0.0))
        self._offsets_s = forecast_offsets_s(step_s, settings.forecast_horizon_s)
        self._last_load_W: float | None = None

    @classmethod
    def check(cls, settings: DemandSettings, context: Context) -> None:
        Demand(settings, context)  # reads its files

    def first_outputs(self) -> Outputs:
        return self._outputs(0.0)

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        if self._notes:
            self.context.log.info("the profile was read as: %s", "; ".join(self._notes))
            self._notes = []
        if time_ns / NS_PER_S > self._end_s:
            self.context.log.warning("the profile ended at %g s, and is 0 W from there (see `repeat`)", self._end_s)
            self._end_s = np.inf
        outputs = self._outputs(time_ns / NS_PER_S)
        self._last_load_W = outputs["load"].power_W
        return outputs

    def mean_load_W(self, time_s: float, step_s: float) -> float:
        return float(_mean_W(self._load, np.array([time_s, time_s + step_s]))[0])

    def _outputs(self, time_s: float) -> Outputs:
        edges_s = time_s + self._offsets_s
        load_W = self.mean_load_W(time_s, self._offsets_s[1])
        if isinstance(self.settings.forecast, Persistence):
            forecast = Forecast(edges_s[:2], np.array([load_W if self._last_load_W is None else self._last_load_W]))
        else:
            forecast = Forecast(edges_s, _mean_W(self._expected, edges_s))
        return {"load": Load(load_W), "forecast": forecast}
