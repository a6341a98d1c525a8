"""One site's demand, split among the loops that stand behind it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...protocols import Array, Component, Context, Forecast, InputError, Inputs, Load, Measurement, Outputs
from ...protocols.clock import NS_PER_S
from ...protocols.units import quantity
from .demand import Demand
from .settings import DemandSettings

_USABLE = 0.9  # of a pack's power at its current limit, which leaves room for its losses


@dataclass(slots=True)
class Dispatch:
    """The site's load, and each loop's share of a discharge and of a charge."""

    loops: str  # their names, in the order of the shares, with spaces between
    power_W: float
    discharge_shares: Array
    charge_shares: Array
    optional_charge: bool = False  # as in `Load`
    optional_discharge: bool = False


class Dispatcher(Demand):
    """Has the keys of `demand` as its settings, and tells each loop its share. Override `shares` for another rule."""

    inputs = {"measurements": list[Measurement]}
    outputs = {"dispatch": Dispatch, "forecast": Forecast}

    @classmethod
    def check(cls, settings: DemandSettings, context: Context) -> None:
        super().check(settings, context)
        if not context.loops:
            raise InputError("a dispatcher serves several loops. Put it in the top `components`, beside `loops`.")
        for name, loop in context.loops.items():
            for role in ("demand", "plant"):
                if loop.periods_s[role] > context.period_s:
                    raise InputError(
                        f"{name}.{role} would miss some of its steps. Give it a period_s of at least "
                        f"{quantity(loop.periods_s[role], 's')}."
                    )

    def shares(self, power_W: float, measurements: list[Measurement]) -> Array:
        """Each loop's part of this power, in the order of `context.loops`. They need not add up to 1.

        They follow the energy that each can still give or take, so all reach their limit together. What would be past
        one's current limit goes to the others.
        """
        loops = zip(self.context.loops.values(), measurements, strict=True)
        left_Wh, most_W = np.array([_room(loop, seen, power_W >= 0) for loop, seen in loops]).T
        if not (most_W := np.where(left_Wh > 0, most_W, 0.0)).any():
            return np.array([loop.pack.cells for loop in self.context.loops.values()], float)
        if abs(power_W) >= most_W.sum():
            return most_W
        is_full = np.zeros(len(most_W), bool)
        while True:
            given_W = np.where(
                is_full, most_W, left_Wh * (abs(power_W) - most_W[is_full].sum()) / left_Wh[~is_full].sum()
            )
            if not (given_W > most_W).any():
                return given_W if power_W else left_Wh
            is_full |= given_W > most_W

    def first_outputs(self) -> Outputs:
        cells = np.array([loop.pack.cells for loop in self.context.loops.values()], float)
        return self._dispatch(super().first_outputs(), cells, cells)

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        site, seen = super().step(time_ns, inputs), inputs["measurements"]
        if len(seen) != len(self.context.loops):
            raise InputError("it needs every loop's measurement. Give *.plant.measurement.", "inputs.measurements")
        size_W = max(abs(site["load"].power_W), abs(site["forecast"].power_at_W(time_ns / NS_PER_S)), 1e-9)
        return self._dispatch(site, self.shares(size_W, seen), self.shares(-size_W, seen))

    def save_state(self) -> dict[str, Any]:
        return super().save_state()

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)

    def _dispatch(self, site: Outputs, *shares: Array) -> Outputs:
        load, ways = site["load"], [np.asarray(each, float) for each in shares]
        for each in ways:
            if each.shape != (len(self.context.loops),) or not (0 < each.sum() < np.inf and each.min() >= 0):
                raise InputError(f"shares must give a number from 0 up for each loop, not all 0. It gave {each}.")
        discharge, charge = (each / each.sum() for each in ways)
        optional = load.optional_charge, load.optional_discharge
        dispatch = Dispatch(" ".join(self.context.loops), load.power_W, discharge, charge, *optional)
        return {"dispatch": dispatch, "forecast": site["forecast"]}


def _room(loop: Context, seen: Measurement, discharging: bool) -> tuple[float, float]:
    """The energy in Wh that a pack can still give or take, and the power in W at which it can."""
    capacity_Ah = seen.capacity_Ah if len(seen.capacity_Ah) else loop.pack.capacity_Ah
    room = seen.soc - loop.limits.soc[0] if discharging else loop.limits.soc[1] - seen.soc
    serving_V = np.nan_to_num(seen.voltage_V * (seen.in_service > 0) * (room > 0))
    limit_A = abs(loop.limits.current_A[discharging])
    return float(np.nansum(capacity_Ah * room * serving_V)), _USABLE * limit_A * float(serving_V.sum())


class Dispatched(Component):
    """A loop's demand, which is its share of what a `Dispatcher` sends."""

    inputs = {"dispatch": Dispatch, "forecast": Forecast}
    outputs = {"load": Load, "forecast": Forecast}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        order, forecast = inputs["dispatch"], inputs["forecast"]
        place = order.loops.split().index(self.context.loop)
        discharge, charge = order.discharge_shares.item(place), order.charge_shares.item(place)
        load_W = order.power_W * (discharge if order.power_W >= 0 else charge)
        return {
            "load": Load(load_W, optional_charge=order.optional_charge, optional_discharge=order.optional_discharge),
            "forecast": Forecast(
                forecast.edges_s, forecast.power_W * np.where(forecast.power_W >= 0, discharge, charge)
            ),
        }

    def save_state(self) -> dict[str, Any]:
        return {}

    def load_state(self, state: dict[str, Any]) -> None:
        pass
