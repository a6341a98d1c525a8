# packloop run examples/own_plant.yaml
duration_s: 600
pack: {cells: 20, initial_soc: {uniform: [0.70, 0.72]}}
demand: {profile: {kind: constant, power_W: 200}}
plant:
  class: own_plant.py:StiffBus
  period_s: 1
