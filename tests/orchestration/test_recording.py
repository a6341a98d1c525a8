"""From the components' outputs to the tables."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from parts import PlainPlant

import packloop
from packloop.orchestration.results.stored import tables
from packloop.protocols import Array, Component
from packloop.protocols.signals import Signals
from support import PARTS, SMALL, fused, stand_ins

GAUGE = {"class": f"{PARTS}:Gauge", "period_s": 0.4, "inputs": {"seen": "plant.measurement"}}


@pytest.mark.parametrize("placement", ["processes", "fused"])
def test_an_added_components_outputs_are_signals(placement):
    run = packloop.run(SMALL, stand_ins() | {"components.gauge": GAUGE, "duration_s": 2, "placement": placement})
    own = {"count": [1, 3, 6], "power_W": [0, 0.8, 2], "high": [False, True, True], "note": ["=n1", "=n3", "=n6"]}
    own |= {f"socs[{cell}]": 0.5 for cell in range(4)}
    expected = pd.DataFrame({"time_s": [0, 0.8, 2]} | {f"gauge.reading.{name}": v for name, v in own.items()})
    pd.testing.assert_frame_equal(pd.read_parquet(run.folder / "signals.parquet"), expected)


@dataclasses.dataclass
class Wide:
    values: Array


class Changing(Component):
    outputs = {"named": Signals, "wide": Wide}

    def step(self, time_ns, inputs):
        named = {"cell[1].v": 3.0, "grows": np.ones(1 + time_ns // 10**9)}
        return {"named": Signals.of(named), "wide": Wide(np.ones(1001))}


def test_signals_may_name_themselves_and_change_their_length():
    run = fused(stand_ins() | {"components.own": {"class": Changing, "period_s": 1}, "duration_s": 1})
    expected = {"time_s": [0.0, 1], "own.cell[1].v": 3.0, "own.grows[0]": 1.0, "own.grows[1]": [np.nan, 1]}
    pd.testing.assert_frame_equal(pd.read_parquet(run.folder / "signals.parquet"), pd.DataFrame(expected))
    assert [event["text"] for event in run.summary["events"]] == [
        "own.wide.values is not recorded, as it has over 1000 values"
    ]


class LateTeller(PlainPlant):
    def step(self, time_ns, inputs):
        outputs = super().step(time_ns, inputs)
        if time_ns >= 2e9:
            given = {"soh": np.arange(4.0), "site_W": 100.0, "demand_W": 30.0, "unmet_W": 5.0}
            outputs["telemetry"] = dataclasses.replace(outputs["telemetry"], **given)
        return outputs


def test_a_column_is_there_only_if_its_values_are_given(monkeypatch):
    monkeypatch.setattr(tables, "_BATCH_VALUES", 40)
    plain, late = (fused(stand_ins() | {"duration_s": 3} | each) for each in ({}, {"plant.class": LateTeller}))
    assert not (plain.folder / "signals.parquet").exists()
    assert list(late.pack) == [*plain.pack, "site_W", "grid_W"] and list(late.cells) == [*plain.cells, "soh"]
    assert late.pack.grid_W.fillna(-1).tolist() == [-1, -1, 75, 75]
    assert late.cells.soh.fillna(-1).tolist() == [-1] * 8 + [0, 1, 2, 3] * 2


def test_a_journal_can_be_followed_as_it_grows(monkeypatch):
    monkeypatch.setattr(tables, "write_tables", lambda *_: None)
    whole = (fused(stand_ins()).folder / "journal.msgpack").read_bytes()
    tail, times_s = tables.JournalTail(Path()), []
    for size in range(0, len(whole) + 97, 97):
        times_s += [time_s for table, batch in tail.read() if table == "pack" for time_s in batch["time_s"].to_pylist()]
        Path("journal.msgpack").write_bytes(whole[: size + 97])
    assert times_s == list(range(11))


def test_time_is_exact_after_twenty_years():
    periods = {f"{role}.period_s": 86_400 * 73 / 7 for role in ("plant", "controller", "planner", "demand", "record")}
    run = fused(stand_ins() | periods | {"duration_s": 20 * 365 * 86_400, "demand.noise_W": 0})
    assert run.pack.time_s.tolist() == [step * 86_400 * 73 * 10**9 // 7 / 10**9 for step in range(701)]
    assert run.summary["delivered_Wh"] == pytest.approx(20 * 8760, rel=1e-12)
