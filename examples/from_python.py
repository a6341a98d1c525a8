"""Run a scenario from a script, and then call the planner alone, on arrays."""

import packloop

scenario = packloop.load_scenario("paper-200", {"duration_s": 60})
run = packloop.run(scenario)
print(run.summary["loss_Wh"], "Wh lost; hottest cell", run.cells.temperature_K.max(), "K")

with packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(particles=100)) as solver:
    plan = solver.solve(soc=scenario.pack.initial_soc, temperature_K=298.0, demand_W=2000.0)
print("theta", plan.theta.round(2), "largest share", plan.discharge_shares.max())
