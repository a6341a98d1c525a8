"""The planner: a sharing policy, its rollouts, and the methods that choose its parameters."""
