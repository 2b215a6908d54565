"""The recursions and the backends that run them. Internal: see docs/architecture.md."""
