"""The harness behind ``torch-bf benchmark``."""
