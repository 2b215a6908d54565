"""The Lightning task, its data and its losses."""
