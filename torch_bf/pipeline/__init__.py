"""How stages run: their protocol, the runner, blocks, streams, the STFT and noise sources."""
