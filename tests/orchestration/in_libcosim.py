"""Runs control.fmu against plant.fmu in libcosim, and writes down the last SoCs and bus voltage."""

import json
import sys
from pathlib import Path

from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave

execution = CosimExecution.from_step_size(100_000_000)
slaves = [CosimLocalSlave(f"{sys.argv[1]}/{name}.fmu", name) for name in ("plant", "control")]
plant, control = (
    {each.name.decode(): (index, each.reference) for each in execution.slave_variables(index)}
    for index in [execution.add_local_slave(slave) for slave in slaves]
)
for variable, value in ((plant["capacitance"], 470), (plant["load"], 0.03), (control["forecast_W"], 25)):
    execution.real_initial_value(*variable, value)
execution.connect_real_variables(*plant["bus"], *control["bus_V"])
for j in range(1, 5):
    execution.real_initial_value(*plant[f"soc0[{j}]"], 0.69 + j / 100)
    execution.connect_real_variables(*control[f"reference_A[{j}]"], *plant[f"i[{j}]"])
    for theirs, ours in (("soc", "soc"), ("T", "temperature_K"), ("flowing", "current_A"), ("v", "voltage_V")):
        execution.connect_real_variables(*plant[f"{theirs}[{j}]"], *control[f"{ours}[{j}]"])
observer = CosimObserver.create_last_value()
execution.add_observer(observer)
assert execution.step(3000)
*soc, bus_V = observer.last_real_values(
    plant["bus"][0], [plant[name][1] for name in ("soc[1]", "soc[2]", "soc[3]", "soc[4]", "bus")]
)
Path("result.json").write_text(json.dumps([soc, bus_V]))
