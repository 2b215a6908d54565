"""Audio files, raw PCM, manifests and safe writing. Nothing here knows of beamforming."""
