"""The steps that the presets are made of, with one job each."""
