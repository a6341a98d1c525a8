# Twenty of PyBaMM's electrochemical cells, balanced by a planner that knows only an equivalent circuit.
# It needs the pybamm extra.
format: 1
name: pybamm-20
duration_s: 1800

pack:                          # the cell type is derived from plant.pybamm
  cells: 20
  initial_soc: {spaced: [0.70, 0.74]}
  ambient_C: 25

plant:
  period_s: 10                 # a shorter step would take PyBaMM just as long to compute
  pybamm:
    parameters: Chen2020       # the LG M50, 5 Ah. For a BPX file, write file: cell.json instead
    model: SPMe

demand:
  profile:
    kind: steps
    times_s: [0, 600, 900, 1200]
    powers_W: [200, 260, -120, 200]

planner: {period_s: 10}
