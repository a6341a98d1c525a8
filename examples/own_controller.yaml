# packloop run examples/own_controller.yaml
duration_s: 600
pack: {cells: 20, initial_soc: {uniform: [0.70, 0.72]}}
demand: {profile: {kind: constant, power_W: 200}}
plant: {sensor_noise: {bus_std_V: 0.05}}
controller:
  class: own_controller.py:Filtered
  derate_s: 5                           # the built-in controller's keys also apply to its subclass
  settings: {time_constant_s: 0.1}
planner: {period_s: 5}
