"""The package, its docs and its examples, as a new user meets them."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import scenario_reference

import packloop
from support import ROOT, SMALL, cli, fused, stand_ins

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FOLDERS = ("protocols", "components", "hil_bridge", "orchestration", "scenarios", "examples")


def test_the_scenario_reference_is_in_step_with_the_settings():
    written = scenario_reference.PAGE.read_text("utf-8").split(scenario_reference.MARK)[1]
    assert written == scenario_reference.reference(), "run: python tests/scenario_reference.py"


def test_every_link_in_the_docs_leads_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8"))]
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
        assert target.exists() and (
            not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
        ), link
    assert set(PAGES[1:]) <= {(page.parent / link.partition("#")[0]).resolve() for page, link in links}


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.yaml")))
def test_the_example_scenarios_balance_their_packs(name):
    summary = fused({}, ROOT / "examples" / name).summary
    assert summary["balanced_at_s"] is not None and summary["unmet_Wh"] == 0


def test_a_script_needs_no_main_guard():
    done = subprocess.run([sys.executable, ROOT / "examples/from_python.py"], capture_output=True, text=True)
    assert done.stdout.count("Wh lost") == 1 and "theta [1. 0. 0.]" in done.stdout, done.stderr


async def test_a_notebooks_running_loop_is_no_obstacle():
    assert len(packloop.run(SMALL, stand_ins()).pack) == 11


def test_a_class_can_be_given_as_itself():
    from parts import PlainPlanner

    assert packloop.run(SMALL, stand_ins() | {"planner.class": PlainPlanner}).status == "complete"


def test_the_commands_that_get_a_user_started():
    assert all(name in cli("scenarios") for name in ("paper-200", "rig-20", "rig-step", "grid-10k", "second-life"))
    cli("init", "rig-20")
    assert Path("rig-20.yaml").read_text("utf-8") == (ROOT / "scenarios/rig-20.yaml").read_text("utf-8")
    assert "exists" in cli("init", "rig-20", status=2)
    assert re.search(r"planner\.plan -> controller\.plan +30\n", cli("check", "rig-20.yaml"))
    found = json.loads(cli("profile", ROOT / "examples/meter.csv", "--json", "--set", "scale=2"))
    assert (found["rows"], found["duration_s"], found["peak_W"]) == (16, 900, 6900)


@pytest.mark.parametrize(("name", "folder"), [("examples", "examples"), ("dsp", "hil_bridge/dsp")])
def test_init_copies_the_folders_that_the_manual_needs(name, folder):
    def files(top):
        kept = (path for path in top.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
        return {path.relative_to(top): path.read_bytes() for path in kept}

    cli("init", name)
    assert files(Path(name)) == files(ROOT / folder) != {}
    Path(name, "mine.txt").write_text("edited")
    assert "exists" in cli("init", name, status=2) and Path(name, "mine.txt").exists()


def test_a_process_imports_only_what_it_uses():
    script = "import sys, packloop.orchestration.terminal.cli\n"
    script += "packloop.load_scenario('rig-20-hil'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "numpy" in loaded and not {"ray", "numba", "pandas", "pyarrow", "casadi", "nidaqmx", "plotly"} & set(loaded)


def test_the_wheel_holds_every_file_under_one_name():
    def not_source(folder, names):
        outputs = [] if Path(folder) == ROOT / "orchestration" else ["runs", "build"]
        return shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", *outputs)(folder, names)

    shutil.copytree(ROOT, "source", ignore=not_source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", "source"],
        check=True,
        capture_output=True,
    )
    held = {name for name in zipfile.ZipFile(*Path("dist").glob("*.whl")).namelist() if ".dist-info" not in name}
    files = [
        path.relative_to("source") for folder in FOLDERS for path in Path("source", folder).rglob("*") if path.is_file()
    ]
    loose = ("__init__.py", "__init__.pyi", "__main__.py", "_moved.py", "py.typed")
    assert held == {f"packloop/{name}" for name in (*files, *loose)}
