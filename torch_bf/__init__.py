"""Online, differentiable beamforming for PyTorch.

Shapes: waveform ``(..., channel, time)``, spectrogram ``(..., channel, freq, time)``, mask
``(..., freq, time)``, spatial covariance matrix (SCM) ``(..., freq, channel, channel)``.
Leading axes broadcast.
"""

import lazy_loader

__version__ = "0.1.0"

# Names are listed in __init__.pyi and imported on first use, so ``--help`` needs no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
