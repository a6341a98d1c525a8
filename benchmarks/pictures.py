"""Redraws the pictures in the docs: python pictures.py [paper] [notebook] [container] [cells] [links] [measured=DIR]

With no argument it draws all but `measured`, whose folder must hold the Panasonic data in fit/ and test/.
"""

import contextlib
import io
import json
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
from common import scratch

import packloop
from packloop.orchestration.results.pages.drawing.on_paper import draw
from packloop.orchestration.tools.cells.fit import fit_files
from packloop.orchestration.tools.cells.report import charts

ROOT = Path(__file__).resolve().parent.parent
DOCS, EXAMPLES = ROOT / "docs/pictures", ROOT / "examples"


def save(name, *figures, dpi=110):
    """Several figures go one above the other."""
    images = []
    for figure in figures:
        figure.savefig(image := io.BytesIO(), format="png", dpi=dpi)
        images.append(matplotlib.image.imread(io.BytesIO(image.getvalue())))
    matplotlib.image.imsave(DOCS / name, np.vstack(images))


def paper():
    run = packloop.run("paper-200", {"placement": "fused"}, report=False)
    figures = [run.plot(name) for name in ("soc-deviation", "temperature-deviation", "theta")]
    for figure in figures:
        figure.set_figheight(2.5)
        figure.axes[0].yaxis.set_major_formatter("{x:\u2007>4g}")  # ticks of one width line the three frames up
    save("paper-200.png", *figures, dpi=130)


def notebook():
    notebook_cells = json.loads((EXAMPLES / "extend_the_paper.ipynb").read_text("utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in notebook_cells if cell["cell_type"] == "code")
    Path("notebook.py").write_text(code, "utf-8")
    save("extend-the-paper.png", runpy.run_path("notebook.py", run_name="__main__")["figure"])


def container():
    runpy.run_path(str(EXAMPLES / "size_container.py"))
    shutil.copyfile("container-week.png", DOCS / "container-week.png")


def cells():
    tests = EXAMPLES / "cell_tests"
    cell = packloop.fit_cell([tests / "slow_discharge.csv", *sorted(tests.glob("pulses*"))])
    run = packloop.run(tests / "pack.yaml", {"pack.cell": cell, "placement": "fused"}, report=False)
    save("cells-pack.png", run.plot("soc"))
    save("cells-estimate.png", run.plot("soc-error"))


def links():
    vary = {"controller.inputs.plan.delay_s": [1, 10, 30, 60, 120], "controller.inputs.plan.loss": [0, 0.5, 0.95]}
    study = packloop.sweep(EXAMPLES / "bad_links.yaml", vary, 3)
    save("links.png", packloop.compare(study).plot("band_excess_s", against="controller.inputs.plan.delay_s"))


def measured(data):
    fit = fit_files(data / "fit", data / "test/10degC_US06_Pan18650PF.mat", None, None, {})
    voltage = next(chart for chart in charts(fit) if chart.key == f"voltage-{len(fit.trials) - 1}")
    save("cells-measured.png", draw(voltage.between((1800, 2400))))


if __name__ == "__main__":
    drawers = {each.__name__: each for each in (paper, notebook, container, cells, links, measured)}
    for argument in sys.argv[1:] or ("paper", "notebook", "container", "cells", "links"):
        name, *folders = argument.split("=", 1)
        data = [Path(folder).absolute() for folder in folders]
        with scratch() as work, contextlib.chdir(work):
            drawers[name](*data)
