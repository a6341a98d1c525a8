"""The rollout worker on a Ray node, and how a problem, a state and θ travel to it."""

from typing import Any

import msgpack
import numpy as np

from ...protocols import Array, Limits, Pack
from ...protocols.encoding import pack_plain
from .compiled import CompiledRollouts
from .problem import FAMILIES, Problem, State


def to_bytes(values: Array) -> bytes:
    return np.asarray(values, "<f8").tobytes()


def from_bytes(data: bytes) -> Array:
    return np.frombuffer(data, "<f8").copy()


def encode_problem(problem: Problem) -> bytes:
    arrays = {"pack": [*map(to_bytes, problem.pack)], "steps_s": to_bytes(problem.steps_s)}
    return pack_plain(problem._asdict() | arrays | {"row_weights": to_bytes(problem.row_weights)})


def encode_state(state: State) -> bytes:
    serving = None if isinstance(state.serving, slice) else to_bytes(state.serving)
    return pack_plain([to_bytes(state.soc), to_bytes(state.temperature_K), serving, to_bytes(state.demand_W)])


class RolloutWorker:
    def call(self, request: bytes, *news: bytes) -> bytes:
        """The rows of some θs. `news` is whatever of the problem and the state this worker has yet to see."""
        if len(news) == 2:
            self._rollouts = CompiledRollouts(_decode_problem(news[0]))
        if news:
            soc, kelvin, serving, demand_W = msgpack.unpackb(news[-1])
            serving = slice(None) if serving is None else from_bytes(serving).astype(int)
            self._rollouts.begin(State(from_bytes(soc), from_bytes(kelvin), serving, from_bytes(demand_W)))
        particles, thetas = msgpack.unpackb(request)
        return to_bytes(self._rollouts.rows(from_bytes(thetas).reshape(particles, -1)))


def _decode_problem(data: bytes) -> Problem:
    fields: dict[str, Any] = msgpack.unpackb(data, use_list=False)
    fields["pack"], fields["limits"] = (Pack._make(map(from_bytes, fields["pack"])), Limits._make(fields["limits"]))
    fields["steps_s"] = from_bytes(fields["steps_s"])
    fields["row_weights"] = from_bytes(fields["row_weights"]).reshape(-1, len(FAMILIES))
    return Problem(**fields)
