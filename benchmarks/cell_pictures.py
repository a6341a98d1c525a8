"""Draws the pictures of docs/cells.md. Give it a folder that holds the Panasonic data in fit/ and test/."""

import sys
from pathlib import Path

from common import scratch

import packloop
from packloop.orchestration.cells.fit import fit_files
from packloop.orchestration.cells.report import charts
from packloop.orchestration.results.drawing.on_paper import draw

ROOT = Path(__file__).parent.parent
EXAMPLE, data = ROOT / "examples/cell_tests", Path(sys.argv[1])

fit = fit_files(data / "fit", data / "test/10degC_US06_Pan18650PF.mat", None, None, {})
voltage = next(chart for chart in charts(fit) if chart.key == f"voltage-{len(fit.trials) - 1}")
draw(voltage.between((1800, 2400))).savefig(ROOT / "docs/cells-measured.png", dpi=110)

with scratch() as folder:
    cell = packloop.fit_cell([EXAMPLE / "slow_discharge.csv", *sorted(EXAMPLE.glob("pulses*"))])
    run = packloop.run(EXAMPLE / "pack.yaml", {"pack.cell": cell, "placement": "fused"}, out=folder, report=False)
    run.plot("soc").savefig(ROOT / "docs/cells-pack.png", dpi=110)
    run.plot("soc-error").savefig(ROOT / "docs/cells-estimate.png", dpi=110)
