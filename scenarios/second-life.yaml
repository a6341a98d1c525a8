# A pack of worn cells, with 70 to 100 % of their capacity, drained at 1.5 kW.
# Compare with --set planner.method=equal: the first cell is then empty much sooner.
format: 1
name: second-life
duration_s: 3600               # at most: the run stops when the pack falls short

pack:
  cells: 200
  capacity_Ah: {uniform: [1.75, 2.5]}
  resistance_ohm: {uniform: [0.0313, 0.0413]}
  initial_soc: {uniform: [0.70, 0.75]}

limits:
  temperature_band_K: 3        # cells that carry current by their capacity cannot also stay within 1 K

bus: {voltage_V: 400, capacitance_F: 0.25}
plant: {period_s: 0.1, on_shortfall: stop}

demand:
  profile: {kind: constant, power_W: 1500}

planner: {policy: extended}
