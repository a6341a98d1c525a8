"""Long-lived workers on this machine or on a Ray cluster, for rollouts, inversions and sweeps."""
