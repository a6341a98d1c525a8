# A grid store of 10,000 cells for five minutes at ±100 kW.
format: 1
name: grid-10k
duration_s: 300

pack:
  cells: 10000
  resistance_ohm: {uniform: [0.0313, 0.0413]}
  initial_soc: {uniform: [0.70, 0.75]}

bus: {voltage_V: 1500}         # its capacitance is worked out from the pack's power
plant: {period_s: 0.1}
controller: {period_s: 0.1}

demand:
  profile: {kind: square, power_W: 100000, half_period_s: 200}
  noise_W: 10000

planner:
  policy: extended
  period_s: 1
  particles: 50
  backend: local               # ray spreads the particles over a cluster

record: {period_s: 1, cells_period_s: 5}
