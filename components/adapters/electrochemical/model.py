"""One PyBaMM cell, built once and stepped from any state."""

import contextlib
import copy
import logging
import math
import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ....protocols import Array, InputError
from ....protocols.errors import keyed, require_extra, suggest
from . import bpx_file
from .settings import PybammCell

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"  # PyBaMM reads this when it is imported
require_extra("pybamm", "A plant of PyBaMM cells", "pybamm")

import casadi  # noqa: E402
import pybamm  # noqa: E402

_X, _Y = (f"Initial concentration in {side} electrode [mol.m-3]" for side in ("negative", "positive"))
_START_K = "Initial temperature [K]"
_CONTACT = "Contact resistance [Ohm]"
_COOLING, _AREA = "Total heat transfer coefficient [W.m-2.K-1]", "Cell cooling surface area [m2]"
# In the order of `Drive`. With a volume and an area of 1, the last two are the whole cell's.
_DRIVEN = ("Current function [A]", "Ambient temperature [K]", "Cell heat capacity [J.K-1.m-3]", _COOLING)
_INPUTS = (*_DRIVEN, _X, _Y, _START_K)
# Only the thermal model needs these, and sets without thermal data lack them.
_NO_COLLECTORS = {
    f"{side} current collector {name}": value
    for side in ("Negative", "Positive")
    for name, value in (("thickness [m]", 0.0), ("conductivity [S.m-1]", 1e8))
}


class Drive(NamedTuple):
    """What holds for one cell through a step."""

    current_A: float
    ambient_K: float
    heat_capacity_J_per_K: float
    cooling_W_per_K: float


class Model:
    """A state is a column with PyBaMM's state vector. It holds no time, so that nothing drifts and resuming is exact.

    PyBaMM's cut-off events are taken out, since after one its `step` returns the old solution without a word.
    """

    def __init__(self, settings: PybammCell) -> None:
        values, document = _parameter_values(settings)
        options = {"thermal": "lumped", "use lumped thermal capacity": "true"}
        if settings.values.get(_CONTACT, values.get(_CONTACT)):  # without the option, PyBaMM ignores it
            options["contact resistance"] = "true"
        model = getattr(pybamm.lithium_ion, settings.model)(options)
        _change(values, settings.values, model)
        self.left_out = [*_without_hysteresis(values), *(bpx_file.unused(document, model) if document else ())]
        x_0, x_100, y_100, y_0 = pybamm.lithium_ion.get_min_max_stoichiometries(values)
        fullest = [values[f"Maximum concentration in {side} electrode [mol.m-3]"] for side in ("negative", "positive")]
        self._empty, self._full = np.multiply(fullest, (x_0, y_0)), np.multiply(fullest, (x_100, y_100))
        self.capacity_Ah = float(values.evaluate(model.param.n.Q_init) * (x_100 - x_0))
        self.nominal_Ah = float(values["Nominal cell capacity [A.h]"])
        self.cut_offs_V = float(values["Lower voltage cut-off [V]"]), float(values["Upper voltage cut-off [V]"])
        self.heat_capacity_J_per_K, self.cooling_W_per_K = _thermal_data(values, model.param)

        absent = {name: value for name, value in _NO_COLLECTORS.items() if name not in values}
        values.update(absent | {"Cell volume [m3]": 1.0, _AREA: 1.0} | dict.fromkeys(_INPUTS, "[input]"))
        model.events = []
        simulation = pybamm.Simulation(model, parameter_values=values)
        simulation.build()
        self._model: Any = simulation.built_model
        self._model.convert_to_format = "rust"  # the same numbers as from CasADi, and sooner
        self._solver = pybamm.IDAKLUSolver()
        # Reading a solution's variables costs several times the step, so they come from one function instead.
        outputs = ["Voltage [V]", "Volume-averaged cell temperature [K]"]
        used = {each.name for each in self._model.input_parameters}
        self._used = [index for index, name in enumerate(_INPUTS) if name in used]
        self._names = [_INPUTS[index] for index in self._used]
        found = self._model.export_casadi_objects(outputs, self._names)
        state, given = casadi.vertcat(found["x"], found["z"]), found["inputs"]
        read = casadi.vertcat(*found["variables"].values())
        self._read = casadi.Function("read", [state, given, found["t"]], [read])
        self._start = casadi.Function("start", [given], [casadi.vertcat(found["x0"], found["z0"])])
        self._start_values = [*(self._empty + self._full) / 2, 298.15]  # they count only in `at_rest`

    def at_rest(self, soc: Array, temperature_K: Array) -> tuple[Array, Array]:
        """The states of cells that have rested, and their voltages."""
        concentrations = self._empty[:, None] + np.outer(self._full - self._empty, soc)
        ones = np.ones(len(soc))
        inputs = np.vstack([0 * ones, temperature_K, ones, ones, concentrations, temperature_K])[self._used]
        states = self._start(inputs).full()  # pyright: ignore
        return states, self._read(states, inputs, 0.0).full()[0]  # pyright: ignore

    def step(self, state: Array, drive: Drive, times_s: Array) -> Array:
        """The states at `times_s`, which run from 0 to the step's end. Raises `ArithmeticError`."""
        inputs = dict(zip(self._names, self._inputs(drive), strict=True))
        before = pybamm.Solution([times_s[:1]], [state[:, None]], [self._model], [inputs])
        try:
            after = self._solver.step(before, self._model, times_s[-1], inputs=inputs, save=False, t_interp=times_s)
        except pybamm.SolverError as error:
            raise ArithmeticError(str(error)) from None
        if after.termination != "final time" or after.all_ys[-1].shape[1] != len(times_s):
            raise ArithmeticError(f"its solver stopped early ({after.termination})")
        return after.all_ys[-1]

    def read(self, states: list[Array], drives: list[Drive]) -> tuple[Array, Array]:
        """The voltages and the temperatures in what `step` returned, with a row for each cell."""
        inputs = np.repeat(np.array([self._inputs(drive) for drive in drives]).T, states[0].shape[1], axis=1)
        voltage_V, temperature_K = self._read(np.hstack(states), inputs, 0.0).full()  # pyright: ignore
        return voltage_V.reshape(len(states), -1), temperature_K.reshape(len(states), -1)

    def _inputs(self, drive: Drive) -> list[float]:
        values = (*drive, *self._start_values)
        return [values[index] for index in self._used]


def build(settings: PybammCell) -> Model:
    """A model of one's own to step. Raises `InputError`."""
    with _quiet():
        try:
            return Model(settings)
        except InputError:
            raise
        except Exception as error:  # PyBaMM and BPX raise many kinds
            name = settings.parameters or (settings.file and settings.file.name)
            raise InputError(
                f"PyBaMM cannot build its {settings.model} model from {name}. Use the parameters of a full lithium-ion "
                f"cell with one material in each electrode, or add what is missing under `values`. PyBaMM says: "
                f"{str(error)[:400]}"
            ) from None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """PyBaMM's notices are about its Python interface, which the user of a scenario does not see."""
    level = pybamm.logger.level
    pybamm.logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        pybamm.logger.setLevel(level)


def _parameter_values(settings: PybammCell) -> tuple[Any, dict[str, Any] | None]:
    """Also the BPX document, if they come from one."""
    if settings.parameters is not None:
        if settings.parameters not in pybamm.parameter_sets:
            cure = suggest(settings.parameters, pybamm.parameter_sets)
            raise InputError(f"PyBaMM has no parameter set '{settings.parameters}'. {cure}", "parameters")
        return pybamm.ParameterValues(settings.parameters), None
    assert settings.file is not None
    with keyed("file"):
        document = bpx_file.read_bpx(settings.file)
        try:
            return pybamm.ParameterValues.create_from_bpx_obj(copy.deepcopy(document)), document
        except Exception as error:
            raise bpx_file.unconvertible(settings.file, document, error) from None


def _without_hysteresis(values: Any) -> Iterator[str]:
    """Puts the mean of an electrode's branches in place of a plain OCP that is only a placeholder. Yields warnings."""
    filled = np.linspace(0.1, 0.9, 33)

    def volts(ocp: Any) -> Array:
        return np.array([float(np.ravel(_at(ocp, pybamm.Scalar(each)).evaluate())[0]) for each in filled])

    for side in bpx_file.SIDES:
        plain, *names = (f"{side} electrode {way}OCP [V]" for way in ("", "lithiation ", "delithiation "))
        branches = [values[name] for name in names if name in values]
        if plain not in values:
            continue
        if not branches:
            if not callable(values[plain]) and values[plain] == 0:
                yield f"the {side.lower()} electrode's OCP is 0 throughout, so check that it is no placeholder"
            continue
        used = "plain OCP"
        if not np.ptp(volts(values[plain])):
            values[plain] = lambda sto, branches=branches: sum(_at(each, sto) for each in branches) / len(branches)
            used = "branches' mean" if len(branches) > 1 else "one branch"
        off_V = max(np.abs(volts(each) - volts(values[plain])).max() for each in branches)
        yield (
            f"the {side.lower()} electrode's hysteresis is left out, and its {used} is used. That is up to "
            f"{1000 * off_V:.0f} mV from a branch, at stoichiometries from 0.1 to 0.9"
        )


def _at(ocp: Any, sto: Any) -> Any:
    value: Any = ocp(sto) if callable(ocp) else ocp
    return pybamm.Scalar(0) + value


def _change(values: Any, changes: dict[str, float], model: Any) -> None:
    known = {*values.keys(), *(each.name for each in model.parameters)} if changes else ()
    for name in changes:
        if name in (_DRIVEN[0], _DRIVEN[1], _START_K):
            raise InputError("the scenario sets this, through `pack` and the demand. Drop it.", f"values.{name}")
        if name not in known:
            raise InputError(f"PyBaMM has no such parameter. {suggest(name, known)[:200]}", f"values.{name}")
    values.update(changes)


def _thermal_data(values: Any, symbols: Any) -> tuple[float | None, float | None]:
    """The whole cell's heat capacity and its conductance to the air, where the parameters give them."""

    def number(*candidates: Any) -> float | None:
        for symbol in candidates:
            with contextlib.suppress(KeyError, ValueError, NotImplementedError):
                if 0 < (value := float(np.ravel(values.evaluate(symbol))[0])) < math.inf:
                    return value
        return None

    per_m3 = symbols.cell_heat_capacity, symbols.rho_c_p_eff(pybamm.Scalar(298.15))
    return number(*(each * symbols.V_cell for each in per_m3)), number(symbols.h_total * symbols.A_cooling)
