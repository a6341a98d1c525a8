# No central planner: an agent for each of 100 cells agrees on the shares with its neighbours.
format: 1
name: consensus-100
duration_s: 900
placement: fused

pack:
  cells: 100
  resistance_ohm: {uniform: [0.0313, 0.0413]}
  initial_soc: {uniform: [0.70, 0.75]}

demand:
  profile: {kind: square, power_W: 1000, half_period_s: 600}
  noise_W: 50

components:
  agent:
    class: packloop:ConsensusAgent
    count: cells               # agent.0 to agent.99
    period_s: 1
    inputs:
      measurement: plant.measurement
      # Also ring, line, or a list for each agent. Try adding loss: 0.3.
      neighbours: {from: agent.opinion, neighbours: grid, delay_s: 1}
    recorded: []               # [opinion] records what each agent thinks

planner:                       # replace this section with {} for the central planner
  class: packloop:ShareCollector
  inputs: {opinions: agent.opinion}
