"""Long-lived workers on a Ray cluster, for rollouts and for sweeps."""
