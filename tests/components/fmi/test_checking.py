"""What is refused or warned of before the start, and `packloop fmu show`."""

import re
import zipfile
from pathlib import Path

import c_fmus
import pytest
from c_fmus import PACK_VARIABLES, V, openmodelica, rewritten

import packloop
from packloop.components.adapters.fmi.mapping import Mapping
from packloop.components.adapters.fmi.model import Model
from packloop.orchestration.fmu.show import section
from packloop.protocols import InputError, yaml_text
from support import SMALL, cli, small


def with_fmu(path, **keys):
    inputs = {"seen": "plant.measurement", "load": "demand.load"}
    return small({"components.model": {"fmu": str(path), "period_s": 1, "inputs": inputs, **keys}})


def edited(source, old, new):
    def change(name, data):
        return name, re.sub(old.encode(), new.encode(), data) if name.endswith(".xml") else data

    return rewritten(source, "edited.fmu", change)


def warnings(scenario):
    part = scenario.parts["model"]
    return " ".join(part.kind.warnings(part.settings, scenario.context("model")))


def test_an_fmu_for_another_platform_is_refused_unless_another_host_is_to_run_it():
    with pytest.raises(InputError, match=r"components\.model\.fmu: ramp\.fmu has binaries for win.*needs binaries/lin"):
        with_fmu(openmodelica("win32/ramp"))
    assert with_fmu(openmodelica("win32/ramp"), host="lab").hosts == {"lab"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("CoSimulation", "ModelExchange", "for Model Exchange only"),
        ('fmiVersion="2.0"', 'fmiVersion="4.0"', "Unsupported FMI version"),
        ("</ModelVariables>", "", "cannot be read"),
        ('modelIdentifier="model"', 'modelIdentifier="../../model"', "no usable modelIdentifier"),
    ],
)
def test_a_description_that_cannot_be_used_is_refused(made, old, new, words):
    with pytest.raises(InputError, match=words):
        with_fmu(edited(made("probe", 2), old, new))


@pytest.mark.parametrize("name", ["../outside", "/outside", "resources/../../outside", "..\\outside", "C:outside"])
def test_a_path_outside_the_fmus_folder_is_refused(made, name):
    with zipfile.ZipFile(rewritten(made("probe", 2), "bad.fmu", lambda *entry: entry), "a") as archive:
        archive.writestr(name, "")
    with pytest.raises(InputError, match="outside its folder"):
        with_fmu("bad.fmu")


def test_a_zip_that_is_corrupt_or_huge_or_no_fmu_is_refused(made):
    whole = made("probe", 2).read_bytes()
    for number, data in enumerate((b"", whole[: len(whole) // 2], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:])):
        Path(f"{number}.fmu").write_bytes(data)
        with pytest.raises(InputError, match="not a readable zip"):
            with_fmu(f"{number}.fmu")
    with pytest.raises(InputError, match=r"no modelDescription\.xml"):
        with_fmu(rewritten(made("probe", 2), "nested.fmu", lambda name, data: (f"probe/{name}", data)))
    with zipfile.ZipFile(rewritten(made("probe", 2), "huge.fmu", lambda *entry: entry), "a") as archive:
        archive.writestr("resources/zeros", "")
        archive.filelist[-1].file_size = 3 * 2**30  # the directory alone decides, before anything is read
    with pytest.raises(InputError, match="too large: it unpacks to 3,072 MiB"):
        with_fmu("huge.fmu")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"variables": {"lod": "load.power_W"}}, r"model\.variables\.lod: .*no variable 'lod'. Did you mean 'load'"),
        ({"settings": {"capacitanse": 1}}, r"model\.settings\.capacitanse: .*Did you mean 'capacitance'"),
        ({"signals": ["nothing"]}, r"model\.signals: .*no variable 'nothing'"),
        ({"variables": {"load": "load.power"}}, "Did you mean 'power_W'"),
        ({"variables": {"load": "demand.power_W"}}, "not PORT.FIELD.*seen, load"),
        ({"variables": {"load": "seen.bus_V"}}, "is in kW, which does not match seen.bus_V, in V"),
        ({"variables": {"load": {"field": "load.power_W", "unit": "W"}}}, "says that load is in kW"),
        ({"variables": {"load": {"field": "load.power_W", "scale": -1}}}, "converted to W already.*sign: -1"),
        ({"variables": {"bus": "seen.bus_V"}}, "bus is not an input"),
        ({"variables": {"i[1]": "seen.current_A"}}, "has 1 for the 4 values.*reduce: mean"),
        ({"variables": {"i[1]": "seen.current_A[4]"}}, "has 4 elements, counted from 0"),
        ({"variables": {"i": "seen.current_A"}, "per_cell": True}, "single variable"),
        ({"variables": {"i": "seen.current_A"}, "settings": {"i[2]": 1}}, r"i\[2\] is set by settings"),
        ({"settings": {"soc0": [1, 2, 3]}}, "3 values for 4"),
        ({"settings": {"soc": 50}}, "calculates soc"),
        ({"settings": {"air": "warm"}}, "'warm' is not a finite number"),
        ({"outputs": {"extra": "Load"}}, "no variable fills extra.power_W"),
        ({"class": "packloop.components.controller:Controller"}, "`class` is given too"),
    ],
)
def test_a_mistake_in_the_section_is_refused_with_its_key(made, keys, words):
    with pytest.raises(InputError, match=words):
        with_fmu(made("pack", 2, 4), **keys)


def test_a_role_needs_its_fields_and_the_packs_size(made):
    with pytest.raises(InputError, match="has 4 for the 5 values"):
        small({"plant.fmu": made("pack", 2, 4), "plant.variables": PACK_VARIABLES, "pack.cells": 5})
    with pytest.raises(InputError, match=r"plant\.variables: no variable fills measurement\.temperature_K"):
        small(
            {"plant.fmu": made("pack", 2, 4), "plant.variables": {k: v for k, v in PACK_VARIABLES.items() if k != "T"}}
        )
    with pytest.raises(InputError, match=r"plant\.ageing: this has no effect"):
        small({"plant.fmu": made("pack", 2, 4), "plant.variables": PACK_VARIABLES, "plant.ageing": "naumann-lfp"})
    with pytest.raises(InputError, match="only an FMU has this key"):
        small({"plant.per_cell": True})
    with pytest.raises(InputError, match=r"2\.5 does not fit n"):
        with_fmu(made("probe", 2), settings={"n": 2.5})


def test_indexed_names_go_in_the_order_of_their_numbers(made):
    model = Model(edited(made("pack", 2, 20), r'"T\[(\d+)\]"', r'"cell_\1.T"'))
    assert [each.name for each in model.find("cell_*.T")] == [f"cell_{j}.T" for j in range(1, 21)]


@pytest.mark.parametrize(
    ("declared", "entry", "field", "expected"),
    [
        ('unit="degF"', {}, "seen.temperature_K[0]", (5 / 9, 255.372222)),
        ('unit="horse"', {}, "load.power_W", (735.5, 0)),
        ('declaredType="Power"', {"sign": -1}, "load.power_W", (-1e6, 0)),
        ("", {"unit": "degC"}, "seen.temperature_K[0]", (1, 273.15)),
        ('unit="1"', {"unit": "%"}, "seen.soc[0]", (0.01, 0)),
        ('unit="counts"', {"scale": 0.5, "offset": -3}, "seen.bus_V", (0.5, -3)),
    ],
)
def test_a_unit_comes_from_the_variable_its_type_its_definition_or_the_scenario(made, declared, entry, field, expected):
    definitions = """<Unit name="horse"><BaseUnit kg="1" m="2" s="-3" factor="735.5"/></Unit></UnitDefinitions>
        <TypeDefinitions><SimpleType name="Power"><Real unit="MW"/></SimpleType></TypeDefinitions>"""
    path = edited(made("probe", 2), r'(?s)</UnitDefinitions>(.*?)unit="W"', rf"{definitions}\1{declared}")
    scenario = with_fmu(path, variables={"u": {"field": field, **entry}})
    (wire,) = Mapping(scenario.parts["model"].settings, scenario.context("model")).inputs
    assert (wire.scale[0], wire.offset[0]) == pytest.approx(expected)


def test_what_may_give_a_wrong_number_is_warned_of(made):
    assert "start values of its inputs u, n, on," in warnings(with_fmu(made("probe", 2)))
    bare = with_fmu(edited(made("probe", 2), 'unit="W"', ""), variables={"u": "load.power_W"})
    assert "assumed: u in W" in warnings(bare)
    assert "Euler" in warnings(with_fmu(openmodelica("linux/Mass_Damper")))
    assert warnings(with_fmu(openmodelica("linux/Mass_Damper"), substep_s=0.001, settings={"f": 1})) == ""
    fixed = c_fmus.build("fixed.fmu", 3, [V("y", "output")], "", flags='fixedInternalStepSize="0.3"')
    assert "fixed step of 0.3 s" in warnings(with_fmu(fixed)) and not warnings(with_fmu(fixed, period_s=0.9))


def test_show_lists_the_variables_and_prints_a_section_that_loads(made):
    shown = cli("fmu", "show", made("pack", 2, 4))
    assert re.search(r"T\[\*\] +4 +output +Real +degC", shown)
    scenario = packloop.load_scenario(SMALL | yaml_text.parse(shown[shown.index("components:") :])[0])
    assert scenario.parts["pack"].slot.fmu == made("pack", 2, 4)
    assert "has binaries for win" in cli("fmu", "show", openmodelica("win32/ramp"))


def test_the_section_for_a_role_offers_the_fields_that_fit_the_units(made):
    text = re.sub(r"(?m)^( +)# ", r"\1", section(Model(made("pack", 2, 4)), "plant"))
    variables = yaml_text.parse(text)[0]["plant"]["variables"]
    assert (variables["T[*]"], variables["load"]) == ("measurement.temperature_K", "load.power_W")
    assert "must be filled: measurement.soc, measurement.temperature_K, measurement.voltage_V" in text
