# The paper's simulation: 200 cells for an hour at ±2 kW.
# From Table I of Farakhor, Askari, Wu, Wang and Fang, arXiv 2503.02866. "ours" marks a value that the paper does not give.
format: 1
name: paper-200
seed: 0
duration_s: 3600
mode: lockstep                 # as fast as possible. realtime follows the wall clock
placement: processes           # fused runs everything in one process, with the same result

pack:
  cells: 200
  cell: samsung-25r
  capacity_Ah: 2.5             # a per-cell value is a number, a list, a distribution or a file
  resistance_ohm: {uniform: [0.0313, 0.0413]}
  initial_soc: {uniform: [0.70, 0.75]}
  initial_temperature_K: 298
  ambient_K: 298
  converter_resistance_ohm: 0.010    # ours

limits:
  soc: [0.05, 0.95]
  current_A: [-5, 5]           # positive in discharge
  voltage_V: [2.5, 4.2]        # ours
  temperature_K: [273.15, 318.15]    # ours
  soc_band: 0.005              # how far a cell may be from the pack's mean
  temperature_band_K: 1

bus: {voltage_V: 400, capacitance_F: 0.25, load: constant_power}    # ours
plant: {period_s: 0.1}
controller: {period_s: 0.1}    # its PI gains are worked out from the bus

demand:
  period_s: 1
  profile: {kind: square, power_W: 2000, half_period_s: 1200}
  # or {kind: constant, power_W: 2000}, {kind: steps, times_s: [0, 60], powers_W: [500, 2000]},
  # or {kind: file, path: load.csv, scale: 0.05}
  noise_W: 200                 # is added to the load, and is not in the forecast

planner:
  method: enki                 # or equal, fixed, cell_level
  policy: paper                # or extended, adaptive, or your own as file.py:Class
  period_s: 1                  # the time between plans
  horizon: 10                  # how many steps ahead the planner looks
  particles: 50                # how many values of the policy's parameters it tries at a time
  backend: local               # or processes, ray, numpy

record: {period_s: 1}
