"""Waveforms: the STFT, the enhancer, live streams and files."""
