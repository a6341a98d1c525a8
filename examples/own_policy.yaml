# packloop run examples/own_policy.yaml
duration_s: 600
pack: {cells: 20, initial_soc: {uniform: [0.70, 0.75]}}
demand: {profile: {kind: constant, power_W: 200}}
planner:
  policy: own_policy.py:Gentle
  policy_settings: {wearing_c_rate: 1.4}
  period_s: 2
