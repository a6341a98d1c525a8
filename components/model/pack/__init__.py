"""From the pack, limits and bus sections of a scenario to the arrays that components are given."""
