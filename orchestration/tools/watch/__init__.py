"""The page that follows a run while it goes on. It only reads the run's folder, from a process of its own."""
