"""Jobs of many runs, and the threads, executors and checkpoints that carry them out."""
