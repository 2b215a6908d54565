"""Talkers pulled apart: who speaks when, and each turn without the others."""
