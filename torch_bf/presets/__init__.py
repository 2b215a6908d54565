"""Learned settings that ship with the package."""
