# The rig's unforecast step from 90 to 120 W, with the fast loop at 10 kHz.
format: 1
name: rig-step
duration_s: 0.2

pack:
  cells: 20
  cell: samsung-25r
  initial_soc: {spaced: [0.70, 0.80]}
  ambient_C: 22.3

limits:
  current_A: [-4, 5]           # the cell's datasheet allows 4 A in charge

bus: {voltage_V: 30, capacitance_F: 470e-6}   # the capacitance is ours
plant: {period_s: 1e-4}
controller: {period_s: 1e-4}

demand:
  period_s: 0.01
  profile: {kind: steps, times_s: [0, 0.1], powers_W: [90, 120]}
  forecast: {kind: constant, power_W: 90}

planner: {period_s: 30, delay_s: 0}           # one plan, in force from the start

record: {period_s: 1e-4}                      # every step
