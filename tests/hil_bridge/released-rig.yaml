# rig-20-hil with every default written out, as version 0.1.0 stored it in a run's folder. Never edit it.
format: 1
name: rig-20-hil
seed: 0
duration_s: 1800.0
mode: realtime
placement: processes
transport: auto
freeze_timeout_s: 10.0
pack:
  cells: 20
  cell: samsung-25r
  series: 1
  parallel: 1
  capacity_Ah: 2.5
  resistance_ohm: 0.0313
  heat_capacity_J_per_K: 40.23
  thermal_resistance_K_per_W: 41.05
  converter_resistance_ohm: 0.01
  initial_soc:
    spaced: [0.7, 0.8]
  initial_temperature_K: null
  ambient_K: 295.45
  labels: null
limits:
  soc: [0.05, 0.95]
  current_A: [-4.0, 5.0]
  voltage_V: [2.5, 4.2]
  temperature_K: [273.15, 318.15]
  soc_band: 0.005
  temperature_band_K: 1.0
bus: {voltage_V: 30.0, capacitance_F: 0.047, load: constant_power}
plant:
  period_s: 0.01
  on_shortfall: shed
  parameter_error: {capacity: 1.0, resistance: 1.0, converter_resistance: 1.0, heat_capacity: 1.0, thermal_resistance: 1.0}
  ambient_K: null
  rc_pair: null
  sensor_noise: {soc_std: 0.0, temperature_std_K: 0.0, current_std_A: 0.0, voltage_std_V: 0.0, bus_std_V: 0.0}
  events: []
  rig:
    sensors:
      kind: nidaqmx
      grpc: null
      cell_voltages:
      - {channel: 'Dev1/ai0:15', gain: 1.0, offset: 0.0}
      - {channel: 'Dev2/ai0:3', gain: 1.0, offset: 0.0}
      thermocouples:
      - {channel: 'Dev2/ai4:15', gain: 1.0, offset: 0.0}
      - {channel: 'Dev3/ai0:7', gain: 1.0, offset: 0.0}
      bus_voltage: {channel: Dev3/ai8, gain: 4.0, offset: 0.0}
      cold_junction_K: 295.45
      terminals: rse
      range_V: 10.0
      sample_rate_Hz: 10000.0
      averaged_samples: 100
    converters: {resolution_A: 0.001, kind: serial, port: /dev/ttyUSB0, baud: 460800}
    trip:
      voltage_margin_V: 0.05
      current_margin_A: 0.5
      temperature_margin_K: 2.0
      bus_range: [0.75, 1.25]
      stale_data_s: 1.0
      stale_command_s: 1.0
      stuck_s: 2.0
      temperature_jump_K: 10.0
    initial_soc: rest_voltage
    open_timeout_s: 10.0
    emulated: true
    emulator:
      voltage_noise_V: 0.001
      temperature_noise_K: 0.5
      current_noise_A: 0.005
      dsp_timeout_s: 2.0
      faults: []
  class: null
  command: null
  settings: null
  inputs: {}
  outputs: {}
  delay_s: 0.0
  host: main
controller:
  period_s: 0.01
  kp_W_per_V: 21.15
  ki_W_per_Vs: 79.3125
  derate_s: 2.0
  plan_timeout_s: null
  class: null
  command: null
  settings: null
  inputs: {}
  outputs: {}
  delay_s: 0.01
  host: main
demand:
  period_s: 1.0
  profile:
    kind: steps
    times_s: [0.0, 300.0, 600.0, 1200.0, 1500.0]
    powers_W: [90.0, 120.0, 90.0, 120.0, 90.0]
  noise_W: 0.0
  noise_period_s: 60.0
  forecast: {kind: constant, power_W: 90.0}
  forecast_horizon_s: 3600.0
  class: null
  command: null
  settings: null
  inputs: {}
  outputs: {}
  delay_s: 0.0
  host: main
planner:
  method: enki
  policy: paper
  period_s: 30.0
  horizon: 10
  step_s: 30.0
  lookahead_s: 330.0
  particles: 50
  max_iterations: 5
  theta: null
  weights: {loss: 3.0, violation: 30.0, soc_band: 60.0, band_margin: 0.9}
  barrier: null
  backend: local
  threads: null
  ray: {address: null, workers: null, call_timeout_s: 10.0, connect_timeout_s: 60.0}
  class: null
  command: null
  settings: null
  inputs: {}
  outputs: {}
  delay_s: 30.0
  host: main
record:
  period_s: 0.1
  cells_period_s: 1.0
  messages: false
  class: null
  command: null
  settings: null
  inputs: {}
  outputs: {}
  delay_s: 0.0
  host: main
components: {}
