"""Scenarios that mix features at random, for the property test. A new feature is one more function here."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

CAPACITY_AH, OCV_V = 2.0, (3.2, 4.1)  # the OCV is a straight line, so the stored energy has a formula
FEATURES = []


@dataclass
class Mixture:
    rng: np.random.Generator
    cells: int
    step_s: float
    steps: int
    is_wired: bool
    keys: dict[str, Any] = field(default_factory=dict)  # dotted

    @property
    def duration_s(self):
        return self.steps * self.step_s

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, low, high, count=None):
        return np.round(self.rng.uniform(low, high, count), 4).tolist()

    def power_W(self, count=None):
        """Mostly within the pack's means, and sometimes far beyond them."""
        return self.between(*np.array([-1, 1]) * self.cells * self.pick(1, 6, 6, 25), count)


def feature(chance, fits=lambda mix: True):
    return lambda function: FEATURES.append((function, chance, fits)) or function


def mixture(seed, step_s=None):
    """Each feature has a stream of its own, so that a new one leaves the rest of each scenario as it was."""
    rng = np.random.default_rng(seed)
    cells, own_step_s, is_wired = int(rng.choice([2, 4, 6])), float(rng.choice([0.25, 1, 30, 900])), rng.random() < 0.2
    mix = Mixture(rng, cells, step_s or own_step_s, 48, is_wired)
    for function, chance, fits in FEATURES:
        mix.rng = np.random.default_rng([seed, *function.__name__.encode()])
        if mix.rng.random() < chance and fits(mix):
            mix.keys |= function(mix)
    return mix


def has_converters(mix):
    return not mix.is_wired


def has_profile(mix):
    return "demand.profile" in mix.keys


@feature(1)
def pack(mix):
    cell = {"ocv_V": {"soc": [0, 1], "values": OCV_V}, "capacity_Ah": CAPACITY_AH, "resistance_ohm": 0.03}
    cell |= {"heat_capacity_J_per_K": 40, "thermal_resistance_K_per_W": 20}
    cell["limits"] = {"current_A": [-3, 4], "voltage_V": [3.0, 4.15], "soc": [0.1, 0.9], "temperature_K": [273, 308]}
    lowest, spread = mix.pick(0.102, 0.5, 0.5, 0.86), mix.pick(0.002, 0.03)
    keys = {"pack.cells": mix.cells, "pack.cell": cell, "pack.resistance_ohm": {"uniform": [0.025, 0.04]}}
    keys["pack.initial_soc"] = mix.between(lowest, lowest + spread, mix.cells)
    return keys | {f"{part}.period_s": mix.step_s for part in ("plant", "record")}


@feature(1)
def planner(mix):
    choices = [{"method": "equal"}, {"policy": "proportional"}, {"policy": "efficient"}, {"particles": 8}]
    return {} if mix.is_wired else {"planner": mix.pick(*choices) | {"period_s": mix.pick(1, 4) * mix.step_s}}


@feature(1, lambda mix: mix.is_wired)
def wiring(mix):
    wires = {"series": mix.cells // 2, "parallel": 2, "layout": mix.pick("groups", "strings")}
    bleed = mix.pick({}, {"bleed": {"resistance_ohm": 40, "from_soc": 0.3}})
    return {"plant.wiring": wires | bleed | {"interconnect_ohm": mix.pick(0, 0.002)}}


@feature(0.12)
def protocol(mix):
    time = f"{12 * mix.step_s:g} seconds"
    steps = [f"Discharge at 0.5C for {time} or until 3.3 V", f"Rest for {time}", f"Charge at {mix.cells} W for {time}"]
    return {"demand.protocol": {"steps": steps, "repeat": mix.pick(1, 2)}}


@feature(1, lambda mix: "demand.protocol" not in mix.keys)
def profile(mix):
    times_s = [0, *sorted(mix.between(0.05 * mix.duration_s, mix.duration_s, 3))]
    steps = {"kind": "steps", "times_s": times_s, "powers_W": mix.power_W(4)}
    square = {"kind": "square", "power_W": mix.power_W(), "half_period_s": 10 * mix.step_s}
    drawn = {"kind": "constant", "power_W": {"draw": {"uniform": sorted(mix.power_W(2))}}}
    return {"demand.profile": mix.pick(steps, steps, square, drawn, {"kind": "constant", "power_W": 0})}


@feature(0.3, has_profile)
def poor_forecast(mix):
    return mix.pick({"demand.forecast": "persistence"}, {"demand.noise_W": 0.5 * mix.cells})


@feature(0.15, has_profile)
def site(mix):
    return {"demand.site": {"discharge_above_W": mix.cells, "charge_below_W": 0}}


@feature(0.15, lambda mix: has_profile(mix) and "demand.site" not in mix.keys)
def soc_management(mix):
    return {"demand.soc_management": {"soc": [0.4, 0.6], "power_W": mix.cells}}


@feature(0.3)
def stop(mix):
    return {"plant.on_shortfall": "stop"}


@feature(0.3, lambda mix: mix.step_s <= 1 and has_converters(mix))
def bus(mix):
    return mix.pick({"bus.held": True}, {"bus.load": "resistive"})


@feature(0.3)
def schedule(mix):
    narrower = mix.pick({"soc": [0.48, 0.87]}, {"current_A": [-1, 1]})
    return {"limits.schedule": [{"hours": [mix.pick(0, 9 * mix.step_s / 3600), 30 * mix.step_s / 3600]} | narrower]}


@feature(0.3)
def cell_dynamics(mix):
    pair = {"resistance_ohm": 0.01, "time_constant_s": 20}
    return mix.pick({"pack.cell.rc_pairs": [pair]}, {"pack.cell.hysteresis": {"voltage_V": 0.01}})


@feature(0.3)
def wrong_model(mix):
    return {"plant.parameter_error": {"capacity": mix.pick(0.8, 1.1), "resistance": mix.pick(1, 2.5)}}


@feature(0.3)
def sensors(mix):
    noise = {"plant.sensor_noise": {"voltage_std_V": 0.003, "current_std_A": 0.01}}
    return mix.pick({"plant.sensor_noise.soc_std": 0.004}, noise | {"plant.estimator": "ekf"})


@feature(0.2)
def sensor_errors(mix):
    errors = {"soc_offset": {"uniform": [-0.01, 0.01]}, "current_gain": 1.02, "voltage_step_V": 0.002}
    return {"plant.sensor_error": errors, "plant.margin_factor": mix.pick(0, 1)}


@feature(0.1, has_converters)
def agents(mix):
    inputs = {"measurement": "plant.measurement", "neighbours": {"from": "agent.opinion", "neighbours": "ring"}}
    inputs["neighbours"]["delay_s"] = mix.step_s
    agent = {"class": "packloop:ConsensusAgent", "count": "cells", "period_s": mix.step_s, "inputs": inputs}
    collector = {"class": "packloop:ShareCollector", "period_s": mix.step_s, "inputs": {"opinions": "agent.opinion"}}
    return {"components.agent": agent, "planner": collector}


@feature(0.35)
def converter_loss(mix):
    curve = {"efficiency": {"load": [0.1, 1], "values": [0.9, 0.97]}}
    terms = {"loss": {"no_load": 0.004, "linear": 0.01, "square": 0.02}}
    return {"plant.converter": mix.pick(curve, terms, {"standby_W": 0.05}, {"rated_W": 8, "limit_to_rating": True})}


@feature(0.25, has_converters)
def sleep(mix):
    return {"plant.converter.sleep_W": mix.pick(0, 0.002), "plant.converter.wake_s": mix.pick(0, 0.6)}


@feature(0.2)
def auxiliary(mix):
    return {"plant.auxiliary": {"base_W": 0.2, "cop": 3}}


@feature(0.2, has_converters)
def balancing(mix):
    return {"controller.balance_A": 0.5}


@feature(0.2)
def heat(mix):
    coolant = {"resistance_K_per_W": 10, "flow_W_per_K": 1}
    return {"plant.thermal": {"air": {"daily_amplitude_K": 8}, "neighbour_resistance_K_per_W": 5, "coolant": coolant}}


@feature(0.15)
def ageing(mix):
    return {"plant.ageing": mix.pick("naumann-lfp", "schmalstieg-nmc")}


@feature(0.3)
def faults(mix):
    first_s, then_s = sorted(mix.between(0, mix.duration_s, 2))
    out = "open" if mix.is_wired else "bypass"  # a string that lacks a cell would be wrecked by the one beside it
    fault = {"time_s": first_s, "cell": 1, "kind": mix.pick(out, "resistance_jump", "cooling_lost")}
    return {"plant.events": [fault, {"time_s": then_s, "cell": 1, "kind": "restore"}][: mix.pick(1, 2)]}


@feature(0.25, has_converters)
def poor_links(mix):
    late = {"delay_s": 2 * mix.step_s, "jitter_s": mix.step_s}
    outage = {"outages_s": [[10 * mix.step_s, 30 * mix.step_s]]}
    link = mix.pick("controller.inputs.plan", "controller.inputs.measurement", "plant.inputs.command")
    return {link: mix.pick({"loss": 0.3}, late, outage)}
