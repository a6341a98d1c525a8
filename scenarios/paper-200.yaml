# The paper's simulation: 200 cells for an hour at ±2 kW.
# From Table I of Farakhor, Askari, Wu, Wang and Fang, arXiv 2503.02866. "Ours" marks what it leaves out.
format: 1
name: paper-200
seed: 0
duration_s: 3600
mode: lockstep                 # or realtime
placement: processes           # or fused: one process, the same result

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
controller: {period_s: 0.1}    # its gains follow from the bus

demand:
  period_s: 1
  profile: {kind: square, power_W: 2000, half_period_s: 1200}
  # or {kind: constant, power_W: 2000}, {kind: steps, times_s: [0, 60], powers_W: [500, 2000]},
  # or {kind: file, path: load.csv, scale: 0.05}
  noise_W: 200                 # on the load, and not in the forecast

planner:
  method: enki                 # or equal, fixed, cell_level
  policy: paper                # or extended
  period_s: 1
  horizon: 10
  particles: 50
  backend: local               # or ray, numpy

record: {period_s: 1}
