# The paper's cell, a Samsung INR18650-25R (arXiv 2503.02866). Its OCV spans only 3.3 to 4.15 V.
ocv_V: {polynomial: [3.3, 2.61, -9.36, 19.7, -19.0, 6.9]}
resistance_ohm: {polynomial: [0.0313], exponential: [0.0678, -13.2]}
capacity_Ah: 2.5
heat_capacity_J_per_K: 40.23
thermal_resistance_K_per_W: 41.05
limits: {current_A: [-5, 5], voltage_V: [2.5, 4.2]}
