# A storage container of ten LFP racks, of unequal health, that shaves a factory's peaks for a year.
# For ten years: --set duration_s=315360000. For racks that share equally: --set planner.method=equal.
format: 1
name: container-year
duration_s: 31536000           # 365 days
placement: fused

pack:
  cells: 10                    # racks, each with its own converter
  series: 416                  # cells in a rack. The values below are those of one cell
  cell:                        # round figures for a 280 Ah prismatic cell, not any maker's own
    ocv_V:
      soc: [0, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1]
      values: [2.5, 3.1, 3.2, 3.27, 3.29, 3.32, 3.335, 3.36, 3.6]
    resistance_ohm: 0.0004
    capacity_Ah: 280
    heat_capacity_J_per_K: 5500
    thermal_resistance_K_per_W: 1.5
    limits: {current_A: [-140, 140], voltage_V: [2.5, 3.65]}
  capacity_Ah: {spaced: [280, 246]}            # from new to 88 %
  resistance_ohm: {spaced: [0.0004, 0.0005]}
  ambient_C: [20, 23, 21, 24, 22, 20, 23, 21, 24, 22]   # the air's yearly mean, at each rack's place
  initial_soc: 0.9
  labels: [A1, A2, A3, A4, A5, B1, B2, B3, B4, B5]

limits: {soc_band: 0.02, temperature_band_K: 5}

plant:
  period_s: 60
  ageing: naumann-lfp
  converter:
    efficiency: {load: [0.05, 0.2, 0.5, 1], values: [0.95, 0.978, 0.985, 0.98]}
    standby_W: 100
  thermal:
    air: {daily_amplitude_K: 3, yearly_amplitude_K: 6}

demand:
  profile:                     # the factory's load, which is made up
    kind: daily
    hours: [0, 5, 7, 9, 12, 13, 15, 18, 20, 22]
    powers_W: [600e3, 650e3, 1500e3, 1800e3, 1600e3, 1500e3, 1850e3, 1600e3, 900e3, 650e3]
    interpolation: linear
    weekday_factors: [1, 1, 1, 1, 0.95, 0.55, 0.45]
    month_factors: [1, 1, 0.98, 0.96, 0.98, 1.04, 1.08, 1.06, 1, 0.97, 0.99, 1]
    random_factor: [0.94, 1.04]    # each day is scaled by a factor from this range
  noise_W: 60e3
  noise_period_s: 900
  site:
    solar:
      kind: daily
      hours: [6, 9, 12, 15, 18]
      powers_W: [0, 280e3, 400e3, 280e3, 0]
      interpolation: linear
      month_factors: [0.3, 0.45, 0.65, 0.85, 1, 1, 1, 0.9, 0.7, 0.5, 0.3, 0.25]
      random_factor: [0.3, 1]  # clouds
    discharge_above_W: 1450e3  # the pack serves the load above this
    charge_below_W: 1200e3     # and may charge while the load is below this
    most_charge_W: 500e3

planner: {period_s: 900}
record: {period_s: 900}
