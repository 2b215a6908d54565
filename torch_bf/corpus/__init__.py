"""``enhance_files``: jobs, the journal, workers and sharding."""
