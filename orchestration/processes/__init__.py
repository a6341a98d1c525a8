"""Components as separate processes, on this host or on others."""
