"""A converter for each cell, on a bus whose fast loop settles within a step."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ....protocols import Array, Command, Context, Limits, Load, Measurement
from ....protocols.clock import NS_PER_S
from ....protocols.errors import ComponentError
from ...model.battery.bus import LONG_STEP_S
from ...model.battery.caps import CAP_A, CAUSES, PATH_OHM, SOURCE_V, State
from ...model.battery.settling import PART_SOC, caps_now, describe, settle
from ...model.battery.staging import Stager
from ...model.battery.transfer import wanted_transfer_A, with_transfer_A, within_room_A
from ...support.compiling import pinned
from ..cells import CellSimulator
from ..settings import PlantSettings
from .base import Readings
from .steady import SteadyPack


class SettledBus(SteadyPack):
    """Stands in for a controller that measures the cells many times within a step, and so knows them as they are."""

    def __init__(self, settings: PlantSettings, context: Context, cells: CellSimulator) -> None:
        super().__init__(settings, context, cells)
        sheet, row = self._sheet, self._sheet[0]
        self._example = State(row, row, row, row, row, row, sheet, sheet)
        given = self._converter, self._example, self._around
        self._settle = pinned(settle, cells.pack, context.limits, *given, row, 0.0, 0.0, 0.0, sheet, row)
        self._stager: Stager | None = None  # most runs never stage, and need not compile it
        if self._converter.sleeps:
            self._start_staging()
            self._caps  # noqa: B018 (compiled now, before the clock starts)

    def advance(self, time_ns: int, until_ns: int, command: Command, load: Load, seen: Measurement) -> Readings:
        until_ns, limits = self._begin_part(time_ns, until_ns)

        state, taper_s = self._known(seen), command.derate_s if command.derate_s > LONG_STEP_S else LONG_STEP_S
        if not len(command.discharge_shares) == len(command.charge_shares) == len(seen.soc):
            raise ComponentError(
                f"on a settled bus it needs {len(seen.soc)} shares for each direction, and the command has "
                f"{len(command.discharge_shares)} and {len(command.charge_shares)}. For a controller that commands "
                "currents, set bus.model to dynamic."
            )
        if self._stager or len(command.discharge_merit):
            state, until_ns = self._stage(time_ns, until_ns, limits, command, state, taper_s, load.power_W)

        left_s = (until_ns - time_ns) / NS_PER_S
        power_W = self._wanted_W(load, left_s)
        shares = np.ascontiguousarray(command.discharge_shares if power_W >= 0 else command.charge_shares, float)
        pack, current_A = self.cells.pack, np.empty(len(shares))
        hold_s, shortfall_W, cause = self._settle(
            pack, limits, self._converter, state, self._around, shares, power_W, left_s, taper_s, self._sheet, current_A
        )
        if command.balance_A and not shortfall_W:
            current_A, hold_s = self._balance(limits, command, state, current_A, power_W, hold_s, taper_s)
        if hold_s < left_s:
            until_ns = time_ns + int(hold_s * NS_PER_S)

        now = self._carry(time_ns, until_ns, current_A, load, shortfall_W)
        if not math.isfinite(now.delivered_W):
            raise ComponentError("the command's shares are not all finite. Mend their sender.")
        if shortfall_W:
            now.limited_by = "waking" if self._stager and self._stager.waking else CAUSES[cause]
        return self._settle_up(now, load, shortfall_W)

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"stager": self._stager and self._stager.save_state()}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        if state.get("stager"):
            self._start_staging().load_state(state["stager"])

    @cached_property
    def _caps(self) -> Callable[..., None]:
        """Compiled only for a run that stages or balances."""
        pack, limits = self.cells.pack, self.context.limits
        return pinned(caps_now, pack, limits, self._example, self._around, 0.0, 0.0, 0.0, self._sheet)

    @cached_property
    def _describe(self) -> Callable[..., None]:
        row = self._sheet[0]
        return pinned(describe, self.cells.pack, self._converter, self._example, row, row, 0.0, True, self._sheet)

    def _balance(
        self,
        limits: Limits,
        command: Command,
        state: State,
        load_A: Array,
        power_W: float,
        hold_s: float,
        taper_s: float,
    ) -> tuple[Array, float]:
        """The load's currents with those that move charge between the cells, and how long they may be held."""
        pack, sheet, most_A = self.cells.pack, self._sheet, command.balance_A
        part_s = hold_s / math.ceil(hold_s * most_A / (0.5 * PART_SOC * 3600 * pack.capacity_Ah.min()))
        cells = state.shown_soc, pack.capacity_Ah, state.in_service
        if (wanted_A := wanted_transfer_A(*cells, limits.soc_band, load_A, most_A, part_s)) is None:
            return load_A, hold_s
        caps_A = []
        for sign in (1.0, -1.0):
            self._caps(pack, limits, state, self._around, sign, max(part_s, taper_s), self._converter.limit_W, sheet)
            caps_A.append(sheet[CAP_A].copy())
        transfer_A = within_room_A(wanted_A, load_A, most_A, *caps_A)
        current_A = load_A + transfer_A
        for _ in range(3):  # each cell's mean voltage and its converter's efficiency depend a little on its current
            self._describe(pack, self._converter, state, state.in_service, current_A, part_s, False, sheet)
            current_A = with_transfer_A(load_A, transfer_A, sheet[SOURCE_V], sheet[PATH_OHM], power_W)
        return current_A, part_s

    def _start_staging(self) -> Stager:
        if not self._stager:
            self._stager = Stager(self._converter, self._sleep)
        return self._stager

    def _stage(
        self, time_ns: int, until_ns: int, limits: Limits, command: Command, state: State, taper_s: float, load_W: float
    ) -> tuple[State, int]:
        """Choose the converters that run. Returns the state with only those in service, and until when that holds."""
        stager, pack, sheet, time_s = self._start_staging(), self.cells.pack, self._sheet, time_ns / NS_PER_S
        if len(command.discharge_merit) and not len(command.discharge_merit) == len(command.charge_merit) == pack.cells:
            raise ComponentError(f"it needs {pack.cells} merits for each direction, or none. Mend their sender.")
        # With no load, converters that draw nothing asleep are not kept awake just to serve themselves.
        converter = self._converter
        is_idle = converter.sleeps and not (load_W or converter.sleep_W or converter.wake_s or self._auxiliary)
        power_W, left_s = 0.0 if is_idle else load_W + self._drawn_W(), (until_ns - time_ns) / NS_PER_S
        self._caps(pack, limits, state, self._around, math.copysign(1.0, power_W), taper_s, converter.limit_W, sheet)
        hold_s = stager.choose(command, limits, state.shown_soc, pack.capacity_Ah, sheet, power_W, time_s, left_s)
        self._sleep.follow(stager.awake, time_s, time_ns < self._end_ns)
        until_ns = min(until_ns, time_ns + math.ceil(hold_s * NS_PER_S)) if hold_s < left_s else until_ns
        return state._replace(in_service=stager.running), until_ns
