# Eight graded LFP modules of 4s2p, whose true resistance is not what the planner believes.
# The figures are made up for the example.
duration_s: 900
pack:
  cells: 8
  series: 4
  parallel: 2
  cell:
    ocv_V: {file: lfp_ocv.csv}
    resistance_ohm: {soc: [0, 0.1, 1], values: [0.040, 0.022, 0.020]}
    capacity_Ah: 3.0
    heat_capacity_J_per_K: 85
    thermal_resistance_K_per_W: 25
    limits: {current_A: [-3, 6], voltage_V: [2.5, 3.6], temperature_C: [0, 55]}
  capacity_Ah: {file: graded_cells.csv}
  resistance_ohm: {file: graded_cells.csv}
  initial_soc: {spaced: [0.60, 0.64]}
  ambient_C: 22
plant:
  parameter_error: {resistance: {uniform: [0.9, 1.2]}}
  rc_pair: {resistance_ohm: 0.02, time_constant_s: 30}
  sensor_noise: {temperature_std_K: 0.02, voltage_std_V: 0.002}
demand: {profile: {kind: constant, power_W: 500}}
planner: {policy: extended, period_s: 5}
