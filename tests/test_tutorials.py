"""Each tutorial's commands and scripts, in the page's order and in an empty folder. Long runs are cut short."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import packloop
from support import ROOT, cli

PAGES = {page.stem: page for page in sorted((ROOT / "docs/tutorials").glob("*.md"))}
pytestmark = pytest.mark.slow
BLOCK = re.compile(r"(?:`(\w+\.py)`:\n\n)?^```(\w*)\n(.*?)^```|^    ((?:packloop|cd) [^\n]*)", re.M | re.S)


def follow(page, longest_s=None):
    """Returns what each command and script printed."""
    printed = []
    for name, language, code, command in BLOCK.findall(page.read_text("utf-8")):
        if name:
            Path(name).write_text(code, "utf-8")
        elif language == "python" and code.startswith("import"):
            printed.append(subprocess.check_output([sys.executable, "-c", code], text=True))
        elif command.startswith("cd "):
            os.chdir(command[3:])
        elif command:
            _, *words = shlex.split(command, comments=True)
            if longest_s and words[0] in ("run", "resume", "sweep"):
                words += ["--set", f"duration_s={longest_s * (1 + (words[0] == 'resume'))}"]
            printed.append(cli(*words))
    return printed


@pytest.mark.parametrize("name", [name for name in PAGES if name != "cells"])
def test_a_tutorial_can_be_followed(name):
    assert len(follow(PAGES[name], 86_400 if name == "storage" else 5)) >= 4


def test_the_tutorial_on_cells_goes_from_cycler_files_to_the_emulated_rig():
    printed = "".join(follow(PAGES["cells"]))
    assert re.search(r"drive_15C.csv +not fitted +1(\.\d+)? mV", printed) and Path("cell.html").exists()
    pack, rig = packloop.open_run("runs/pack"), packloop.open_run("runs/rig")
    last = pack.cells[pack.cells.time_s == pack.cells.time_s.max()]
    assert (last.soc - last.soc.mean()).abs().max() < 0.01 and pack.summary["unmet_Wh"] == 0
    assert rig.status == "complete" and rig.summary["delivered_Wh"] > 0
