"""What runs components on a machine: child processes, their janitor, cores and the loading of users' classes."""
