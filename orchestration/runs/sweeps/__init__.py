"""A grid of fused runs, on local cores or on a Ray cluster."""
