"""Training, dataset enhancement and benchmarks. Only the modules that need Lightning import it."""
