# The made-up cell that make_tests.py puts on its simulated cycler. A fit should find these values again.
format: 1
capacity_Ah: 3.0
ocv_V: {polynomial: [3.4, 1.1, -1.5, 1.2], exponential: [-0.5, -25]}
resistance_ohm: {soc: [0, 0.2, 1], values: [0.040, 0.027, 0.025]}
activation_energy_J_per_mol: 20000
rc_pairs:
  - {resistance_ohm: 0.012, activation_energy_J_per_mol: 30000, time_constant_s: 12}
  - {resistance_ohm: {soc: [0, 0.3, 1], values: [0.030, 0.016, 0.016]}, activation_energy_J_per_mol: 30000, time_constant_s: 250}
heat_capacity_J_per_K: 50
thermal_resistance_K_per_W: 10
limits: {current_A: [-4, 6], voltage_V: [2.5, 4.25]}
