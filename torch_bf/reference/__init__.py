"""The reference: NumPy, float64, frame by frame, with a filter matrix as the paper writes it.

It shares no code with the rest of the package, which is tested against it. Shapes and arguments
are the modules'. Each beamformer returns W, ``(..., freq, time, channel, channel)``, and
:func:`apply_weights` gives ``y = Wᴴ x``. A setting is a number or broadcasts to
``(..., freq, time)``. To follow the blind tracker, pass the SCM that :func:`track_presence`
returns as ``tracked_scm``.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
