"""Simulated scenes, the paper's experiment and its reports."""
