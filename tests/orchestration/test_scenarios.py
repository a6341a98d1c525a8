"""Reading and checking a scenario."""

import contextlib
import importlib.util
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import packloop
from packloop import InputError, load_scenario
from packloop.protocols import yaml_text
from support import PARTS, SMALL, assert_same_results, cli, fewer, fused, own, small

TEXT = """name: Zähler
duration_s: 10
pack:
  cells: 2
  initial_soc: 0.5
demand:
  profile: {kind: constant, power_W: 1e1}
"""


def load(content):
    Path("mine.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario("mine.yaml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("initial_soc", "inital_soc", "line 5: pack.inital_soc: unknown key. Did you mean 'initial_soc'"),
        ("  cells: 2", "  cells: 2\n  cells: 3", "pack.cells: duplicate key, on lines 4 and 5"),
        ("0.5", "[0.5, 0.6, 0.7]", "line 5: pack.initial_soc: it has 3 values for 2 cells"),
        ("initial_soc: 0.5", "ambient_K: 25", "line 5: pack.ambient_K: .*write 298.15, or end the key in _C"),
        ("0.5", "75", "pack.initial_soc: .*For 75 %, write 0.75"),
        ("0.5", "{uniform: [0.5, 1.001]}", "1.001 is not an SoC"),
        ("0.5", "{unifrom: [0.5, 0.6]}", "Did you mean 'uniform'"),
        ("0.5", "0,5", "'0,5' is not allowed"),
        ("0.5", ".nan", "finite"),
        ("cells: 2", "cells: true", "true is not a number"),
        ("cells: 2", "cells: 2000000", "less than or equal to 1000000"),
        ("  cells", "\tcells", "line 4 has a tab"),
        ("constant", "konstant", "line 7: demand.profile.kind: unknown kind 'konstant'. Did you mean 'constant'"),
        ("duration_s: 10\n", "", "duration_s: missing"),
        ("name", "format: 2\nname", "newer than this packloop's 1. Upgrade"),
        ("name", "limits: {temperature_K: [0, 45]}\nname", "limits.temperature_K.0: 0 K is"),
        ("name", "limits: {soc: [0.9, 0.1]}\nname", r"Write \[lowest, highest\]"),
        (
            "name",
            "plant: {delay_s: 0}\ncontroller: {delay_s: 0}\nname",
            "(plant -> controller -> plant|controller -> plant -> controller) is a cycle",
        ),
        ("Zähler", "[" * 100_000, "nested more than 32 deep"),
        (
            "name",
            "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)) + "name",
            "more than 20,000,000 values",
        ),
        (TEXT, "", "holds no keys"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_names_the_file_the_key_and_the_cure(old, new, message):
    with pytest.raises(InputError, match=f"^mine.yaml.*{message}"):
        load(TEXT.replace(old, new))


def test_a_mistake_exits_with_2_before_anything_starts():
    output = cli("run", "paper-200", "--set", "planner.partciles=3", status=2)
    assert output == "packloop: paper-200 (as overridden): planner.partciles: unknown key. Did you mean 'particles'?\n"
    assert "Did you mean 'paper-200'" in cli("check", "paper200", status=2) and not Path("runs").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_it_may_be_saved_any_way(encoding):
    assert load(TEXT.replace("\n", "\r\n").encode(encoding)).fingerprint() == load(TEXT).fingerprint()


def test_another_code_page_is_refused_unless_it_is_only_in_comments():
    assert load("# Батарея\n".encode("cp1251") + TEXT.replace("ä", "a").encode()).settings.name == "Zahler"
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load(TEXT.replace("Zähler", "Батарея").encode("cp1251"))


def test_scalars_mean_what_users_mean():
    assert yaml_text.parse("[1e-3, 1_000, 010, no, 1:30, '5', 2024-01-01, TRUE]")[0] == [
        0.001,
        1000,
        10,
        "no",
        "1:30",
        "5",
        "2024-01-01",
        True,
    ]
    assert small({"plant.period_s": "1/60"}).parts["controller"].clock == (50_000_000, 3)


def test_temperatures_may_be_in_celsius():
    pack = {"cells": 2, "ambient_C": [20, 30], "initial_temperature_C": {"normal": {"mean": 25, "std": 0}}}
    scenario = small({"pack": pack, "limits": {"temperature_C": [0, 45], "temperature_band_C": 2}})
    assert [*scenario.pack.ambient_K, *scenario.pack.initial_temperature_K] == [293.15, 303.15, 298.15, 298.15]
    assert (scenario.limits.temperature_K, scenario.limits.temperature_band_K) == ((273.15, 318.15), 2)
    assert load_scenario("paper-200", {"pack.ambient_C": 0}).pack.ambient_K[0] == 273.15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"components.watch": {"class": f"{PARTS}:Monitor", "period_s": 1}},
            "components.watch.inputs.seen: this input is not wired",
        ),
        ({"controller.inputs": {"plan": "demand.load"}}, "it takes Plan, and demand.load sends Load"),
        ({"controller.inputs": {"plan": "planer.plan"}}, "Did you mean 'planner.plan'"),
        (own("planner", "Forgetful"), "needs a first value"),
        (own("planner", "PlainPlaner"), "Did you mean 'PlainPlanner'"),
        (own("planner", "PlainPlanner", gain=1), "planner.settings.gain: unknown key"),
        ({"planner.class": "nowhere:Thing"}, "No module named 'nowhere'"),
        ({"components": {"../up": {"period_s": 1, "command": ["x"]}}}, "cannot be a name"),
        ({"pack.cells.x": 1}, "has no part 'x'"),
    ],
)
def test_bad_wiring_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        small(changes)


@pytest.mark.parametrize(
    ("scenario", "changes", "module", "extra"),
    [("rig-20-hil", {}, "nidaqmx", "hil"), ("rig-20", {"planner.method": "cell_level"}, "casadi", "nlp")],
)
def test_a_missing_extra_gives_the_command(monkeypatch, scenario, changes, module, extra):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == module else find_spec(name))
    with pytest.raises(InputError, match=rf'pip install ".*\[{extra}\]"'):
        load_scenario(scenario, changes)


def test_each_drawn_quantity_has_its_own_stream():
    base, other = fused(), fused({"planner.particles": 9, "pack.capacity_Ah": {"uniform": [2, 3]}})
    assert base.pack.demand_W.equals(other.pack.demand_W) and base.cells.soc[:4].equals(other.cells.soc[:4])
    assert not np.array_equal(small().pack.initial_soc, small({"seed": 1}).pack.initial_soc)


@pytest.mark.parametrize("name", packloop.bundled_scenarios())
def test_filling_in_the_defaults_changes_nothing(name):
    scenario = load_scenario(name)
    assert load(yaml_text.dump(scenario.as_document())).fingerprint() == scenario.fingerprint()


def test_a_run_folder_runs_again_after_it_has_moved_and_its_files_have_gone():
    Path("load.csv").write_text("t,W\n0,10\n10,30\n")
    monitor = {
        "class": f"{PARTS}:Monitor",
        "period_s": 1,
        "inputs": {"seen": "plant.measurement"},
        "settings": {"notes": "load.csv"},
    }
    fused({"demand.profile": {"kind": "file", "path": "load.csv"}, "components.watch": monitor}, out="first")
    Path("load.csv").unlink()
    Path("first").rename("moved")
    assert_same_results("moved", packloop.run("moved/scenario.yaml"))


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 9)
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["file", "1/0", "1e3", "a:b"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "uniform", "file", "from", "x"]), inner, max_size=2)
    ),
    max_leaves=4,
)


def dotted(document, prefix=""):
    for key, value in document.items():
        yield prefix + key
        yield from dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else ()


@fewer(400)
@given(st.sampled_from(sorted(dotted(load_scenario(SMALL).as_document()))), values)
def test_any_value_at_any_key_is_taken_or_refused(key, value):
    with contextlib.suppress(InputError):
        scenario = small({key: value})
        assert all(np.isfinite(values).all() for values in scenario.pack) and 0 < scenario.bus.capacitance_F < np.inf


@given(
    st.binary(max_size=40)
    | st.tuples(st.integers(0, len(TEXT)), st.text("\n\t :-[]{},&*!|>'\"#%?a1", max_size=4)).map(
        lambda c: TEXT[: c[0]] + c[1] + TEXT[c[0] :]
    )
)
def test_any_text_is_taken_or_refused(content):
    try:
        assert load(content).pack.cells >= 1
    except InputError as error:
        assert str(error).startswith("mine.yaml")


@given(values.filter(lambda value: "nan" not in repr(value)))
def test_what_is_written_reads_back(value):
    assert yaml_text.parse(yaml_text.dump({"key": value}))[0] == {"key": value}


def test_a_class_inside_a_function_is_refused_with_the_cure():
    class Nested:
        pass

    with pytest.raises(packloop.InputError, match=r"planner\.class: .*Nested is inside a function.*top level"):
        packloop.load_scenario("rig-20", {"planner.class": Nested})
