# packloop run examples/own_planner.yaml
duration_s: 600
pack: {cells: 20, initial_soc: {uniform: [0.70, 0.75]}}
demand: {profile: {kind: constant, power_W: 200}}
planner:
  class: own_planner.py:Headroom
  period_s: 5
  settings: {exponent: 12}
