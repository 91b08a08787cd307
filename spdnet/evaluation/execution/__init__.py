"""The run folder, and the processes, workers and trackers around it."""
