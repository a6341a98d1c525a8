# A meter's export (made up for the example), scaled to the pack. See how it is read:
#   packloop profile examples/meter.csv
duration_s: 900
pack: {cells: 50, initial_soc: {uniform: [0.70, 0.72]}}
demand:
  profile: {kind: file, path: meter.csv, peak_W: 600}
  forecast: persistence
planner: {period_s: 5}
