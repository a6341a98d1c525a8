# A 1.9 MW storage container that your energy management system can drive over SunSpec, in real time.
# It listens on 127.0.0.1:5020 as unit 1. Write 704.WSet and 704.WSetEna, and read 701.W and 713.SoC.
format: 1
name: container-ems
duration_s: 3600
mode: realtime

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
  initial_soc: 0.5

limits: {soc_band: 0.02, temperature_band_K: 5}
bus: {held: true}              # by the grid

demand:
  profile: {kind: constant, power_W: 0}        # what it does while no set-point is enabled

planner: {period_s: 10}

devices:
  ems:
    sunspec: {port: 5020}      # for a client on another PC, add this one's address as `host`
    serve: true
    watchdog_s: 60             # 704.WSetRvrtTms, until the client writes its own
