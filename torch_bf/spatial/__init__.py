"""Spatial signatures, and the mixture model that diarisation and separation share."""
