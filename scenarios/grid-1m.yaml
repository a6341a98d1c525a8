# A grid store of a million cells for five minutes at ±10 MW, planned on a sample of them.
format: 1
name: grid-1m
duration_s: 300
placement: fused               # a message is tens of megabytes, so it is best not sent between processes
checkpoint_period_s: 0         # a checkpoint of so many cells needs more than a further gigabyte

pack:
  cells: 1000000
  resistance_ohm: {uniform: [0.0313, 0.0413]}
  initial_soc: {uniform: [0.70, 0.75]}

bus: {voltage_V: 1500, model: settled}   # the voltage loop settles well within a step
plant: {period_s: 1}

demand:
  profile: {kind: square, power_W: 10000000, half_period_s: 200}
  noise_W: 1000000

planner:
  policy: extended
  period_s: 1
  sample_cells: 1024           # θ is found on these, and then applied to every cell

record: {period_s: 1, cells_period_s: 300}   # an instant of all the cells takes 64 MB
