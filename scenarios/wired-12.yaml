# An ordinary pack of twelve worn cells, six in series by two in parallel, cycled 20 times under its BMS.
# To give each cell a converter of its own instead: --set plant.wiring=null --set planner.policy=adaptive
format: 1
name: wired-12
duration_s: 600000             # at most: the run ends with the protocol
placement: fused

pack:
  cells: 12
  cell: lg-m50
  initial_soc: {uniform: [0.45, 0.55]}

plant:
  period_s: 30
  wiring: {series: 6, parallel: 2, interconnect_ohm: 0.001}
  converter: {efficiency: 0.98}
  ageing: schmalstieg-nmc
  age: {soh: {uniform: [0.7, 0.95]}, resistance_factor: {uniform: [1.1, 1.5]}}

demand:
  protocol:
    repeat: 20
    steps:
      - Charge at C/2 until 4.15 V
      - Hold at 4.15 V until C/50
      - Rest for 1 hour
      - Discharge at 100 W until 3 V
      - Rest for 30 minutes
