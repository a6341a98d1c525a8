"""What a run leaves on disk so that it can be resumed: its checkpoints, and what it started from."""
