"""Estimating what no sensor gives: each cell's SoC, capacity and resistance."""
