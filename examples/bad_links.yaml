# A pack whose planner is far away: its plans come late, and some never come.
name: bad-links
duration_s: 1200
placement: fused

pack:
  cells: 20
  resistance_ohm: {uniform: [0.0313, 0.0413]}
  initial_soc: {uniform: [0.70, 0.75]}

plant: {period_s: 1}
demand:
  profile: {kind: square, power_W: 200, half_period_s: 600}
planner: {policy: adaptive}

controller:
  plan_timeout_s: 600          # follow an old plan, where the default would share by capacity after two lost ones
  inputs:
    plan: {delay_s: 10, loss: 0.5}
