"""Runs and sweeps side by side: the tables, the charts and the page that `compare` makes of them."""
