"""The demand as a component: the true load for the plant, and apart from it a forecast."""

import itertools
from fractions import Fraction
from typing import Any

import numpy as np

from ...protocols import Array, Component, Context, Forecast, Inputs, Load, Outputs
from ...protocols.clock import NS_PER_S, Clock
from .powers import Powers
from .series import Profile
from .settings import DemandSettings, Persistence

_EVEN_INTERVALS = 64

_Batch = tuple[dict[int, int], list[float], list[float], Array, Array]
"""The row of each step's time, and then by row: the load, the site's if there is one, and the forecast's two fields."""


def forecast_offsets_s(step_s: float, horizon_s: float) -> Array:
    """Even edges at first and then ever wider ones, so that a long horizon makes a short message."""
    offsets_s = [0.0, step_s]
    while offsets_s[-1] < horizon_s:
        even = len(offsets_s) <= _EVEN_INTERVALS
        offsets_s.append(len(offsets_s) * step_s if even else 1.05 * offsets_s[-1])
    return np.array(offsets_s)


def _row_means_W(profile: Profile, edges_s: Array) -> Array:
    """Where each row of edges is the one before moved on by one, as in long runs, each mean is worked out only once."""
    if not np.array_equal(edges_s[1:, :-1], edges_s[:-1, 1:]):
        return profile.mean_power_W(edges_s)
    means_W = profile.mean_power_W(np.append(edges_s[0], edges_s[1:, -1]))
    return np.lib.stride_tricks.sliding_window_view(means_W, edges_s.shape[1] - 1).copy()


def _outputs_at(time_ns: int, batch: _Batch) -> Outputs:
    rows, loads_W, sites_W, edges_s, expected_W = batch
    row = rows[time_ns]
    # A site only offers to charge the pack.
    load = Load(loads_W[row], sites_W[row], True) if sites_W else Load(loads_W[row])
    return {"load": load, "forecast": Forecast(edges_s[row], expected_W[row])}


class Demand(Component):
    """Sends the mean load over each coming period, and a forecast, from the scenario's `demand` section."""

    Settings = DemandSettings
    outputs = {"load": Load, "forecast": Forecast}

    def __init__(self, settings: DemandSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._powers = Powers(settings, context)
        self._clock = Clock.every(context.period_s)
        self._plant_s = context.periods_s.get("plant", context.period_s)
        self._plant_steps = Fraction(*self._clock) / Fraction(*Clock.every(self._plant_s))  # in one of ours
        # A plant slower than the demand reads only some samples, so each covers the plant's whole step.
        step_s = max(context.period_s, self._plant_s)
        self._offsets_s = np.append(-step_s, forecast_offsets_s(step_s, settings.forecast_horizon_s))
        # NumPy costs by the call, so steps are worked out in batches. These are long only where one forecast's
        # means serve the next, and never so long that they cost a deadline or hold much noise.
        evenly = not context.realtime and len(self._offsets_s) <= _EVEN_INTERVALS + 2
        steps = min(2**16 * settings.noise_period_s / context.period_s, 1024 if evenly else 16)
        self._batch_steps = max(int(steps), 1)
        self._batch: _Batch = {}, [], [], np.empty(0), np.empty(0)
        self._noted = False
        self._ends_s = {name: source.end_s for name, source in self._powers.sources.items() if source.end_s < np.inf}

    @classmethod
    def check(cls, settings: DemandSettings, context: Context) -> None:
        Powers(settings, context)  # reads its files

    @classmethod
    def warnings(cls, settings: DemandSettings, context: Context) -> list[str]:
        site = settings.site
        if settings.soc_management and "measurement" not in cls.inputs:
            return [f"`demand.soc_management` has no effect, as {cls.__name__} reads no measurement"]
        if site and not site.schedule and site.charge_below_W is None:
            return ["the site never recharges the pack, as `site.charge_below_W` is not given"]
        return []

    def first_outputs(self) -> Outputs:
        return _outputs_at(0, self._work_out([0]))

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        if not self._noted or self._ends_s:
            self._tell(time_ns / NS_PER_S)
        if time_ns not in self._batch[0]:
            # Batches lie on a fixed grid, so that a resumed run has the same ones.
            first = self._clock.last_step(time_ns) // self._batch_steps * self._batch_steps
            times_ns = list(itertools.islice(self._clock.times_ns(first), self._batch_steps))
            self._batch = self._work_out(times_ns if time_ns in times_ns else [time_ns])
        return _outputs_at(time_ns, self._batch)

    def save_state(self) -> dict[str, Any]:
        return {"noted": self._noted, "ends_s": self._ends_s}

    def load_state(self, state: dict[str, Any]) -> None:
        self._noted, self._ends_s = state["noted"], state["ends_s"]

    def mean_load_W(self, time_s: float, step_s: float) -> float:
        """The true load's mean over the `step_s` that begin at `time_s`."""
        return float(self._powers.load.mean_power_W(np.array([time_s, time_s + step_s]))[0])

    def _tell(self, time_s: float) -> None:
        if not self._noted:
            self._noted = True
            for name, source in self._powers.sources.items():
                if source.notes:
                    self.context.log.info("the %s was read as: %s", name, "; ".join(source.notes))
        if self._ends_s and time_s > min(self._ends_s.values()):
            name = min(self._ends_s, key=self._ends_s.__getitem__)
            self.context.log.warning(
                "the %s ended at %g s, and is 0 W from there (see `repeat`)", name, self._ends_s.pop(name)
            )

    def _edges_s(self, times_ns: list[int]) -> Array:
        """A row for each time: the start of the period just ended, and then the forecast's edges."""
        if 1 in (self._plant_steps.numerator, self._plant_steps.denominator):
            return np.array([time_ns / NS_PER_S for time_ns in times_ns])[:, None] + self._offsets_s
        # Neither period divides the other. Each mean then covers just those steps of the plant that will use it.
        per_ns = self._plant_steps / Fraction(*self._clock)
        whole, part = zip(*(divmod(time_ns * per_ns, 1) for time_ns in times_ns), strict=True)
        steps = np.ceil(np.array(part, float)[:, None] + self._offsets_s / self._plant_s - 1e-9)
        return (np.array(whole, float)[:, None] + steps) * self._plant_s

    def _work_out(self, times_ns: list[int]) -> _Batch:
        edges_s = self._edges_s(times_ns)
        coming_s = edges_s[:, 1:3]
        loads_W = self._powers.load.mean_power_W(coming_s)[:, 0].tolist()
        if isinstance(self.settings.forecast, Persistence):
            ended_s = np.where(edges_s[:, :1] < 0, coming_s, edges_s[:, :2])  # at first there is none
            edges_s, expected_W = coming_s, self._powers.expected.mean_power_W(ended_s)
        else:
            edges_s = edges_s[:, 1:]
            expected_W = _row_means_W(self._powers.expected, edges_s)
        sites_W = site.mean_power_W(coming_s)[:, 0].tolist() if (site := self._powers.site) else []
        return dict(zip(times_ns, itertools.count())), loads_W, sites_W, edges_s, expected_W
