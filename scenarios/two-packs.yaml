# A new pack and a second-life one behind one site, with a dispatcher that splits the demand.
format: 1
name: two-packs
duration_s: 1200
placement: fused

components:                    # these belong to no loop
  site:
    class: packloop:Dispatcher
    period_s: 1
    settings:                  # the keys of a `demand` section
      profile: {kind: square, power_W: 300, half_period_s: 700}
    inputs: {measurements: "*.plant.measurement"}
    recorded: [dispatch]

# A section at the top is the default for every loop.
demand:
  class: packloop:Dispatched
  inputs: {dispatch: site.dispatch, forecast: site.forecast}
planner: {policy: adaptive}

loops:
  new:
    pack:
      cells: 24
      initial_soc: {uniform: [0.70, 0.73]}
  used:
    stream: 1                  # random numbers of its own
    pack:
      cells: 16
      capacity_Ah: {uniform: [1.8, 2.1]}
      resistance_ohm: {uniform: [0.045, 0.060]}
      initial_soc: {uniform: [0.60, 0.63]}
    limits: {current_A: [-3.5, 3.5]}
    planner: {period_s: 2}
