"""What a sharing policy is: a rule that turns a few parameters θ into every cell's share of the power."""

import contextlib
import math
import numbers
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...protocols import Array, InputError, Limits
from ...protocols import Settings as BaseSettings
from ...protocols.validation import validate
from .staging import Outlook, Staging

RESISTANCE_FLOOR_OHM = 1e-9


class SolveError(ArithmeticError):
    """This solve has no answer, though the next may."""


class Parameter(NamedTuple):
    """One part of θ. Its prior is a normal distribution, clipped to the bounds."""

    mean: float
    std: float
    lowest: float = -math.inf
    highest: float = math.inf


class Cells(NamedTuple):
    """What a policy sees at the start of a step. The arrays have a value for each cell in service."""

    sign: float  # +1 in discharge and −1 in charge. `if` can decide on this one
    soc: Array
    temperature_K: Array
    soc_deviation: Array  # from the pack's mean
    temperature_deviation_K: Array
    ocv_V: Array
    path_ohm: Array  # the cell's resistance and its converter's, which is never quite 0
    capacity_Ah: Array
    heat_capacity_J_per_K: Array
    thermal_resistance_K_per_W: Array
    ambient_K: Array
    number: Array  # the cell's place in the whole pack, from 0
    mean_soc: float
    mean_temperature_K: float
    soc_spread: float  # the largest SoC deviation when the solve began
    power_W: float  # the size of the demand on the whole pack
    step_s: float  # for how long the shares are held
    soc_per_step: float  # how far the pack's SoC moves in that time
    limits: Limits


class Policy:
    """A sharing policy. A subclass writes `shares`, and may list `parameters` and write `costs` and `staging`.

    The first two are called on NumPy arrays for the plan, and once on stand-ins that record the arithmetic for the
    compiled rollouts. So they treat all cells alike, choose with `np.where` instead of `if`, and keep no state.
    A policy with no parameters needs no search, so it is never compiled and may use any Python.
    """

    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    """The type of `planner.policy_settings`: constants that EnKI does not search for."""
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    """The parts of θ in their order, under the names that the report shows."""
    adds_up_to_one: ClassVar[bool] = False
    """Keep θ ≥ 0 and Σθ = 1, in place of the parameters' bounds."""
    steep: bool = True
    """The shares may be far from even. The planner then allows for its own delay and for the controller's clipping."""
    lookahead_s: ClassVar[float] = 300.0
    warm_start: ClassVar[bool] = False
    weights: ClassVar[Mapping[str, float]] = {}
    """These three give the defaults of the planner's settings of the same names."""

    def __init__(self, settings: Any = None) -> None:
        self.settings: Any = self.Settings() if settings is None else settings

    def shares(self, theta: Sequence[Any], cells: Cells) -> Any:
        """Return each cell's share of the power for one θ. They need not add up to 1, and below 0 they count as 0."""
        raise NotImplementedError(f"{type(self).__name__} must define shares(self, theta, cells)")

    def costs(self, theta: Sequence[Any], cells: Cells, current_A: Array) -> Sequence[Any]:
        """Return a list of further cost terms for a step in which the cells carry these currents.

        Each term has a value for each cell, or is one number. Half the sum of its squares is added to the cost.
        """
        return []

    def staging(self, theta: Sequence[Any], cells: Cells, outlook: Outlook) -> Staging | None:
        """Return which converters are to run at which load, or None for all of them at any load.

        It is called once for each plan, on NumPy arrays. `cells` are as in discharge, and their `path_ohm` leaves out
        a converter whose loss `outlook.converter` gives. The rollouts do not know of the staging.
        """
        return None


def check_declaration(kind: type[Policy], weights: type[BaseSettings]) -> None:
    """Raise `InputError` unless the class's attributes make sense."""
    name, example = kind.__name__, 'parameters = {"gain": Parameter(mean=1, std=0.5)}'
    if not isinstance(kind.parameters, Mapping):
        raise InputError(f"{name}'s parameters are no mapping. Declare them as in {example}")
    if kind.shares is Policy.shares and not kind.parameters:
        raise InputError(f"{name} has no parameters and no shares. Define shares(self, theta, cells).")
    for label, each in kind.parameters.items():
        if not (isinstance(label, str) and isinstance(each, Parameter)):
            raise InputError(f"{name}'s parameter {label!r} is {each!r}. Declare it as in {example}")
        numeric = all(isinstance(value, numbers.Real) for value in each) and math.isfinite(each.mean + each.std)
        if not (numeric and each.std >= 0 and each.lowest <= each.mean <= each.highest):
            raise InputError(
                f"{name}'s '{label}' is {each}. It needs a mean within its bounds, and a std of 0 or more."
            )
    try:
        validate(weights, kind.weights)
    except InputError as error:
        raise InputError(f"in {name}'s weights, {error}") from None


def shares_of(policy: Policy, theta: Array, cells: Cells) -> Array:
    """The policy's shares, which add up to 1. Call it where NumPy ignores faults: `np.where` may hide them by right."""
    given = policy.shares(tuple(theta), _copied(cells))
    shares = np.maximum(given, 0.0, out=np.empty(len(cells.soc)))
    total = np.add.reduce(shares)
    if 0 < total < math.inf:
        return np.divide(shares, total, out=shares)
    raise _no_answer(f"the shares of {type(policy).__name__} add up to {total:g}", policy.shares, theta, cells)


def costs_of(policy: Policy, theta: Array, cells: Cells, current_A: Array) -> list[float]:
    """The 2-norm of each of the policy's cost terms."""
    terms = policy.costs(tuple(theta), _copied(cells), current_A.copy())
    if (counts := getattr(current_A, "counts", None)) is not None:  # of a sample
        terms = [term * np.sqrt(counts) if np.shape(term) == counts.shape else term for term in terms]
    norms = [float(np.linalg.norm(term)) for term in terms]
    if math.isfinite(sum(norms)):
        return norms
    raise _no_answer(f"the costs of {type(policy).__name__} are {norms}", policy.costs, theta, cells, current_A)


def _copied(cells: Cells) -> Cells:
    """So that a policy's `x *= 2` cannot change the pack, as it cannot in the kernel."""
    return Cells._make([each.copy() if isinstance(each, np.ndarray) else each for each in cells])


def _no_answer(fault: str, method: Callable[..., Any], theta: Array, cells: Cells, *more: Array) -> SolveError:
    """Calls the method again, to find the first line that gives NaN or infinity."""
    fault += f" at θ = {theta.round(3).tolist()}"
    try:
        with np.errstate(all="raise", under="ignore"):
            method(tuple(theta), _copied(cells), *more)
    except FloatingPointError as error:
        fault += f": {error}{_own_line(error)}"
    return SolveError(fault)


@contextlib.contextmanager
def mistakes_named(policy: Policy) -> Iterator[None]:
    """Whatever a policy raises becomes an `InputError` that names its line."""
    try:
        yield
    except Exception as error:
        name, cause = type(policy).__name__, str(error).rstrip(".")
        raise InputError(f"{name} fails{_own_line(error)}\n{type(error).__name__}: {cause}.", "policy") from None


def _own_line(error: BaseException) -> str:
    libraries = (str(Path(__file__).parent), str(Path(np.__file__).parent), contextlib.__file__)
    frames = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(libraries)]
    return f" in {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}" if frames else ""
