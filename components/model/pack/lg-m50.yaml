# The LG M50, a 21700 NMC cell, over its whole range. It is reduced from PyBaMM's parameter set Chen2020 (Chen et al.,
# doi 10.1149/1945-7111/ab9050), by simulated pulses of C/2. The limits of current and temperature are our own choice.
ocv_V:
  soc: [
    0, 0.004, 0.008, 0.012, 0.014, 0.018, 0.024, 0.03, 0.036, 0.042, 0.05, 0.06, 0.07, 0.11, 0.12, 0.13, 0.14,
    0.15, 0.17, 0.24, 0.34, 0.45, 0.55, 0.62, 0.64, 0.7, 0.82, 0.84, 0.86, 0.92, 0.94, 0.954, 0.968, 1]
  values: [
    2.5, 2.5932, 2.6747, 2.7458, 2.778, 2.8362, 2.9102, 2.9712, 3.0216, 3.0636, 3.1094, 3.1553, 3.1933, 3.3307,
    3.3637, 3.3924, 3.4157, 3.4339, 3.4592, 3.519, 3.6205, 3.7054, 3.7984, 3.8578, 3.8779, 3.9479, 4.0599,
    4.0749, 4.0858, 4.1025, 4.1144, 4.1279, 4.1459, 4.2]
resistance_ohm:
  soc: [0.05, 0.1, 0.2, 0.35, 0.55, 0.75, 0.85, 0.95]
  values: [0.0393, 0.0352, 0.031, 0.0283, 0.0273, 0.0285, 0.0303, 0.0337]
activation_energy_J_per_mol: 17000
rc_pairs:
  - {resistance_ohm: 0.0045, time_constant_s: 5}
  - {resistance_ohm: 0.015, time_constant_s: 80}
capacity_Ah: 5.153
heat_capacity_J_per_K: 42.8
thermal_resistance_K_per_W: 18.8
limits: {soc: [0, 1], current_A: [-5.5, 11], voltage_V: [2.5, 4.2], temperature_C: [0, 60]}
