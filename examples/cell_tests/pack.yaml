# Twelve worn cells of the fitted type. The planner is told that they are new, and sees only noisy sensors.
name: fitted-pack
duration_s: 1800
pack:
  cells: 12
  cell: cell.yaml              # made by `packloop fit`
  initial_soc: {spaced: [0.75, 0.85]}
  ambient_C: 15
limits: {soc_band: 0.01, temperature_band_K: 3}
plant:
  period_s: 0.5
  # The fit is within 2 mV, so the filter may trust it more than by default. For a real cell, write `estimator: ekf`.
  estimator: {kind: ekf, ocv_error_V: 0.002, sag_error: 0.02}
  parameter_error: {capacity: {uniform: [0.8, 1.0]}, resistance: {uniform: [1.0, 1.3]}}
  sensor_noise: {voltage_std_V: 0.002, current_std_A: 0.02, temperature_std_K: 0.05}
demand: {profile: {kind: constant, power_W: 90}}
planner: {policy: extended, period_s: 10}
