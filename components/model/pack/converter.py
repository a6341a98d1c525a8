"""A converter's datasheet: its loss, its rating, and how it sleeps."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ....protocols import Converter, InputError, Limits, Pack, Settings
from ....protocols.settings import Delay, NonNegative, Positive, check_one_each, check_rising
from ....protocols.system import CURVE_SOC
from .rating import rated_current_A


class Efficiency(Settings):
    load: list[Annotated[float, Field(ge=0, le=1)]] = Field(min_length=1)
    """The loads at which the efficiency is given, in rising order. A load is the power at the cell's terminals, as a
    fraction of `rated_W`."""
    values: list[float]
    """The efficiency at each load, as a fraction. The curve is straight between the loads, and flat beyond them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_each(self.values, self.load, "loads", "values")
        check_rising(self.load, "loads", "load")
        for value in self.values:
            if 1 < value <= 100:
                raise InputError(f"{value:g} is not a fraction. For {value:g} %, write {value / 100:g}.", "values")
            if not 0.1 <= value <= 1:
                cure = "Start the curve at a higher load, or use `loss` and `standby_W` in its place."
                raise InputError(f"{value:g} is not an efficiency from 0.1 to 1. {cure}", "values")
        return self


def _flat_curve(value: Any) -> Any:
    return {"load": [0.0], "values": [value]} if type(value) in (int, float) else value


class LossTerms(Settings):
    no_load: float = Field(default=0.0, ge=0, le=0.2)
    """What a converter loses whenever it is awake, as a fraction of `rated_W`. Write 0.006 for 0.6 %."""
    linear: float = Field(default=0.0, ge=0, le=0.2)
    """The part that grows with the load, as a fraction of `rated_W` at full load."""
    square: float = Field(default=0.0, ge=0, le=0.2)
    """The part that grows with the load's square, as a fraction of `rated_W` at full load."""


class ConverterSettings(Settings):
    efficiency: Annotated[Efficiency, BeforeValidator(_flat_curve)] | None = None
    """The efficiency in either direction, as one number or as a curve over the load. In the plant it replaces the loss
    in `pack.converter_resistance_ohm`. Of the policies, only `efficient` knows of it."""
    loss: LossTerms | None = None
    """The loss as three terms, in place of `efficiency`."""
    rated_W: Positive | None = None
    """One converter's rated power, at its module's terminals. It scales `efficiency` and `loss`. By default it is the
    module's highest current times its voltage at half charge."""
    limit_to_rating: bool = False
    """Make `rated_W` a hard limit. Otherwise a run only warns when a converter carries more than you gave."""
    standby_W: NonNegative = 0.0
    """The power that each converter in service draws from the bus while it is awake, until the cells are empty."""
    sleep_W: NonNegative | None = None
    """What a converter draws while it sleeps, in place of `standby_W` and the no-load loss. With this key or `wake_s`,
    a converter sleeps whenever the plan has no use for it."""
    wake_s: Delay = 0.0
    """How long a converter takes to wake. Meanwhile it draws as if awake, and carries no current."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.efficiency and self.loss:
            raise InputError("`efficiency` is given too. Keep one of the two.", "loss")
        return self

    @property
    def replaces_resistance(self) -> bool:
        """Whether the loss is given here, and not by `pack.converter_resistance_ohm`."""
        return bool(self.efficiency or self.loss)

    def build(self, pack: Pack, limits: Limits, modules: int = 1) -> Converter:
        """The converter that stands before so many modules."""
        rated_W = self.rated_W or modules * rated_current_A(limits) * float(pack.ocv_V(np.array([0.5]))[0])
        curve, terms, sleeps = self.efficiency, self.loss or LossTerms(), self.sleep_W is not None or self.wake_s > 0
        awake_W = self.standby_W + terms.no_load * rated_W
        return Converter(
            replaces_resistance=self.replaces_resistance,
            efficiency=np.interp(CURVE_SOC, curve.load, curve.values) if curve else np.empty(0),
            linear=float(terms.linear),
            square=float(terms.square),
            rated_W=float(rated_W),
            limit_W=float(rated_W) if self.limit_to_rating else math.inf,
            sleeps=sleeps,
            awake_W=float(awake_W),
            sleep_W=float((self.sleep_W or 0.0) if sleeps else awake_W),
            wake_s=float(self.wake_s),
        )
