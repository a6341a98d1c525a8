# packloop run examples/own_demand.yaml
duration_s: 900
pack: {cells: 20, initial_soc: {uniform: [0.50, 0.52]}}
plant: {period_s: 1}
demand:
  class: own_demand.py:Charger
  settings: {power_W: 200}
  inputs: {seen: plant.measurement}
