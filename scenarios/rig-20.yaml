# The paper's 20-cell experiment on the simulated plant: 90 W, with two unforecast spells of 120 W.
format: 1
name: rig-20
duration_s: 1800

pack:
  cells: 20
  cell: samsung-25r
  initial_soc: {spaced: [0.70, 0.80]}
  ambient_C: 22.3

limits:
  current_A: [-4, 5]           # the cell's datasheet allows 4 A in charge

bus: {voltage_V: 30, capacitance_F: 0.047}    # the capacitance is ours
plant: {period_s: 0.01}
controller: {period_s: 0.01}

demand:
  profile:                     # the spells' length is ours
    kind: steps
    times_s: [0, 300, 600, 1200, 1500]
    powers_W: [90, 120, 90, 120, 90]
  forecast: {kind: constant, power_W: 90}     # so the PI loop has to find the other 30 W

planner: {period_s: 30}

record: {period_s: 0.1, cells_period_s: 1}    # fine enough to see the bus recover
