"""What a run shows in a terminal, whether the command line or a script started it."""
