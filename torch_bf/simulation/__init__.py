"""Rooms, noises and scenes."""
