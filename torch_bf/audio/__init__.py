"""Waveforms: the STFT, stages, the Enhancer, live streams, presets and saved models."""
