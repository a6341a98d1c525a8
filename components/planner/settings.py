"""The planner's section of a scenario."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    SerializationInfo,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from ...protocols import InputError, Limits, Pack, Settings
from ...protocols.errors import suggest
from ...protocols.hosting.loading import ClassName, load_class, name_of
from ...protocols.hosting.own import spread_out
from ...protocols.settings import NonNegative, Period, Positive, tagged
from ...protocols.validation import validate
from ..support.cluster.settings import RaySettings
from .model import RolloutModel
from .policies import POLICIES
from .policy import Policy, check_declaration
from .problem import COARSE_SOC, Problem, lengthening_steps_s

# With a margin nearer 1, the hottest cell can rest just outside the SoC band, as on seeds 6, 15 and 38 of paper-200.
DEFAULT_WEIGHTS = {"loss": 1.0, "violation": 10.0, "soc_band": 30.0, "band_margin": 0.96}
SMALL_CELL_W = (10.0, 50.0)  # the rated powers of cells like the paper's, for which a policy's weights are given


def _size(limits: Limits, cells_a_module: int) -> float:
    """How many such cells a module amounts to. Its loss grows by this factor, while its violations do not."""
    module_W = max(limits.current_A[1], -limits.current_A[0]) * limits.voltage_V[1]
    cell_W = module_W / cells_a_module
    return cells_a_module * (cell_W / min(max(cell_W, SMALL_CELL_W[0]), SMALL_CELL_W[1]))


def _policy_form(name: Any) -> str:
    if isinstance(name, str) and (name in POLICIES or ":" in name):
        return "built-in" if name in POLICIES else "own"
    raise InputError(f"unknown policy '{name}'. {suggest(name, POLICIES)} Name your own as file.py:Class.")


def _policy_class(name: str) -> type[Policy]:
    return POLICIES.get(name) or load_class(name, Policy)


if TYPE_CHECKING:
    PolicyName = str
else:
    PolicyName = Annotated[
        tagged({"built-in": Literal[*POLICIES], "own": ClassName}, _policy_form), BeforeValidator(name_of)
    ]


class Weights(Settings):
    loss: NonNegative | None = None
    """The weight on the square root of the pack's loss in W. For a cell of the paper's size it is by default 3 under
    `paper`, 1.7 under `adaptive` and 1 under the other policies. A module or a large cell loses more watts, so its
    default is divided by the square root of how many such cells it amounts to."""
    violation: NonNegative | None = None
    """The weight on passing a limit or leaving the temperature band. The excess is measured as a fraction of the
    limit's range, or of the band. By default it is 30 under `paper`, 3 under `adaptive` and 10 under the other
    policies."""
    soc_band: NonNegative | None = None
    """The weight on leaving the SoC band. By default it is 60 under `paper` and 30 under the other policies, but 0
    under `adaptive`, which has cost terms of its own for both bands. With a lower weight, the planner may let a hot
    cell leave the SoC band so that it can rest."""
    band_margin: float | None = Field(default=None, gt=0, le=1)
    """The cost starts to rise when a cell is this fraction of the way to the edge of a band. By default it is 0.9 under
    `paper`, 1 under `adaptive` and 0.96 under the other policies."""


class Barrier(Settings):
    alpha: Positive
    """α in the paper's barrier, ln(1 + exp(βx))/α."""
    beta: Positive
    """β in the paper's barrier, ln(1 + exp(βx))/α."""


class PlannerSettings(Settings):
    method: Literal["enki", "equal", "fixed", "cell_level"] = "enki"
    """`enki` searches for the policy's parameters θ by ensemble Kalman inversion, and `fixed` holds them at `theta`.
    `equal` gives every cell the same share. `cell_level` optimises every cell's current with IPOPT."""
    policy: PolicyName = "paper"
    """The rule that turns θ into shares: `paper`, `extended`, `adaptive`, or your own as file.py:Class. Two more have
    no θ to search for: `efficient` runs only as many converters as suit the load, and `proportional` shares by the
    charge that each cell has left."""
    policy_settings: Any = Field(default=None, validate_default=True)
    """The policy's own constants. `paper` has `soc_exponent`, which is 8, and `temperature_exponent`, which is 12.
    `adaptive` has `take_turns`, which is true. `efficient` has `reserve_W`, by which the load may rise beyond its
    forecast while a converter wakes. That is what one converter can carry, unless you give it."""
    period_s: Period = 1.0
    """The time between plans. If you leave it out and the plant's period is longer, the planner uses the plant's."""
    horizon: int = Field(default=10, ge=0, le=200)
    """How many steps the planner looks ahead, after the present one. It is the paper's H, so a rollout has H + 1
    steps."""
    step_s: Period | None = None
    """The length of the first step of a rollout, which is the planner's prediction of the pack. By default it is
    `period_s`."""
    lookahead_s: Positive | None = None
    """How far ahead a rollout reaches. Its later steps are lengthened to cover this time. By default all steps are
    equal under `paper`, and they cover at least 600 s under `adaptive` and 300 s under the other policies."""
    particles: int = Field(default=50, ge=4, le=100_000)
    """How many values of θ EnKI tries in each iteration. More give a steadier θ, and take longer. It is the paper's
    M."""
    sample_cells: int | None = Field(default=None, ge=128)
    """Search for θ on a weighted sample of this many cells, and then apply it to every cell. The sample keeps the
    extreme cells, and 1,024 suit a pack of any size. By default, and in a smaller pack, every cell is rolled out."""
    max_iterations: int = Field(default=5, ge=1, le=1000)
    """The most iterations that EnKI may take for one plan. A warm start always takes one."""
    warm_start: bool | None = None
    """Start each search near the θ of the last plan, and take only one iteration. After the demand changes sign, the
    search starts afresh. By default this is on only under `adaptive`."""
    theta: list[float] | None = None
    """The policy's parameters. `fixed` uses them as they are, and `enki` centres its search on them. By default they
    are the means that the policy declares."""
    weights: Weights = Field(default_factory=Weights)
    """How much each term counts in the cost that the planner minimises."""
    barrier: Barrier | None = None
    """Use the paper's barrier function for violations. It jumps as soon as a limit is passed. Without this key, the
    penalty grows in proportion to the violation."""
    rollout: ClassName | None = None
    """Your own model for the planner's predictions, as file.py:Class. It must be a subclass of
    `packloop.RolloutModel`."""
    rollout_settings: Any = Field(default=None, validate_default=True)
    """The settings of your own rollout model."""
    backend: Literal["local", "numpy", "processes", "ray"] = "local"
    """Where the rollouts run. `local` runs them in the planner's process, `processes` in workers on this machine, and
    `ray` on a cluster. `numpy` runs them in the planner's process without compiling, which is slow but takes any
    policy."""
    threads: int | None = Field(default=None, ge=1)
    """The most threads that the rollouts use under `local`. By default there is one for each core. Small packs use only
    one."""
    processes: int | None = Field(default=None, ge=1)
    """How many workers the `processes` back end starts. By default there is one for each core."""
    ray: RaySettings = Field(default_factory=RaySettings)
    """The cluster for the `ray` back end."""

    @property
    def policy_class(self) -> type[Policy]:
        return _policy_class(self.policy)

    @property
    def rollout_class(self) -> type[RolloutModel] | None:
        return load_class(self.rollout, RolloutModel) if self.rollout else None

    @property
    def searches(self) -> bool:
        """Whether EnKI runs, which needs parameters to search for."""
        return self.method == "enki" and bool(self.policy_class.parameters)

    @property
    def compiles(self) -> bool:
        """Whether the rollouts are the compiled kernel's."""
        return self.searches and self.backend != "numpy" and not self.rollout

    def files(self) -> set[Path]:
        """The data files that the policy and the rollout model read."""
        found: set[Path] = set()
        self.model_dump(mode="json", include={"policy_settings", "rollout_settings"}, context={"relocate": found.add})
        return found

    def filled(self, limits: Limits | None = None, cells_a_module: int = 1) -> Self:
        """With every default that depends on another key written out. `limits` are those of a whole module."""
        policy = self.policy_class
        # cell_level lacks a policy's cost terms, so it cannot use weights that count on them.
        unsuited = self.method == "cell_level" and policy.costs is not Policy.costs
        weights = DEFAULT_WEIGHTS | ({} if unsuited else dict(policy.weights))
        weights["loss"] /= math.sqrt(_size(limits, cells_a_module) if limits else 1)
        step_s = self.step_s or self.period_s
        defaults = {
            "step_s": step_s,
            "lookahead_s": self.lookahead_s or max(policy.lookahead_s, (self.horizon + 1) * step_s),
            "warm_start": policy.warm_start if self.warm_start is None else self.warm_start,
            "weights": Weights(**weights | self.weights.model_dump(exclude_none=True)),
        }
        return self.model_copy(update=defaults)

    def problem(self, pack: Pack, limits: Limits) -> Problem:
        """What these settings ask of every solve for this pack."""
        filled: Any = self.filled(limits, pack.series * pack.parallel)
        weights, rated_A = filled.weights, max(limits.current_A[1], -limits.current_A[0])
        ranges = (high - low for low, high in (limits.soc, limits.temperature_K, (0, rated_A), limits.voltage_V))
        return Problem(
            self.policy_class(self.policy_settings),
            lengthening_steps_s(filled.step_s, filled.horizon + 1, filled.lookahead_s),
            np.array([weights.loss, *[weights.violation] * 4, weights.soc_band, weights.violation]),
            (*ranges, limits.soc_band, limits.temperature_band_K),
            weights.band_margin,
            self.barrier and (self.barrier.alpha, self.barrier.beta),
            bool(rated_A * max(filled.step_s, self.period_s) > COARSE_SOC * 3600 * pack.capacity_Ah.mean()),
            self.sample_cells if self.searches and pack.cells > (self.sample_cells or math.inf) else None,
        )

    @model_validator(mode="before")
    @classmethod
    def _take_own_classes(cls, given: Any) -> Any:
        return spread_out(given, "policy", "rollout")

    @field_validator("policy")
    @classmethod
    def _check_policy(cls, name: str) -> str:
        check_declaration(_policy_class(name), Weights)
        return name

    @field_validator("rollout")
    @classmethod
    def _check_rollout(cls, name: str | None) -> str | None:
        return name and load_class(name, RolloutModel) and name

    @field_validator("policy_settings", "rollout_settings")
    @classmethod
    def _read_own_settings(cls, given: Any, info: ValidationInfo) -> Settings | None:
        owner = str(info.field_name).removesuffix("_settings")
        if not (name := info.data.get(owner)):
            if given is not None:
                raise InputError(f"only your own model has these. Add `{owner}`, or remove them.")
            return None
        kind = _policy_class(name) if owner == "policy" else load_class(name, RolloutModel)
        return validate(kind.Settings, given, (info.context or {}).get("folder"))

    @field_serializer("policy_settings", "rollout_settings")
    def _write_own_settings(self, own: Settings | None, info: SerializationInfo) -> Any:
        # Only what was given, so that a stored scenario can be run again under another policy.
        options: dict[str, Any] = {"mode": info.mode, "by_alias": True, "context": info.context}
        return (own and own.model_dump(exclude_unset=True, **options)) or None

    @model_validator(mode="after")
    def _check_theta(self) -> Self:
        policy = self.policy_class
        if self.theta is not None and len(self.theta) != len(policy.parameters):
            raise InputError(
                f"the {self.policy.rpartition(':')[2]} policy takes {len(policy.parameters)} values "
                f"({', '.join(policy.parameters)}), and {len(self.theta)} are given.",
                "theta",
            )
        for value, (name, parameter) in zip(self.theta or (), policy.parameters.items(), strict=False):
            if value < 0 and (parameter.lowest >= 0 or policy.adds_up_to_one):
                raise InputError(f"{value:g} is not allowed for '{name}'. Give 0 or more.", "theta")
        if self.theta is not None and policy.adds_up_to_one and abs(sum(self.theta) - 1) > 0.011:
            raise InputError(f"the values add up to {sum(self.theta):g}. Scale them to add up to 1.", "theta")
        model = self.rollout_class
        if self.sample_cells and model and model.residuals is not RolloutModel.residuals and not model.reads_counts:
            raise InputError(
                f"{model.__name__} has its own `residuals`, which would take the sample for the whole pack. Weigh "
                "each cell by `self.start.counts` there and set `reads_counts = True`, or remove this key.",
                "sample_cells",
            )
        if self.barrier and self.method == "cell_level":
            raise InputError("cell_level needs a continuous penalty. Remove the barrier.", "barrier")
        return self
