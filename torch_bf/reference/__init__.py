"""The reference: NumPy, float64, frame by frame, with a filter matrix as the paper writes it.

It shares no code with the rest of the package, which is tested against it. Shapes and arguments
are the modules'. Each beamformer returns W, ``(..., freq, time, channel, channel)``, and
:func:`apply_weights` gives ``y = Wᴴ x``. A setting is a number or broadcasts to
``(..., freq, time)``. To follow the blind tracker, pass the SCM that :func:`track_presence`
returns as ``tracked_scm``.
"""

from torch_bf.reference.beamformers import (
    apply_weights,
    gev_mvdr,
    guided_mwf,
    guided_weights,
    hybrid_mwf,
    mod_pmwf,
    online_ice,
    pmwf,
    recursive_scm,
    sdw_mwf,
    track_presence,
    ur_mwf,
)
from torch_bf.reference.directions import (
    diffuse_coherence,
    gcc_phat,
    music,
    srp_phat,
    steered_beam,
    steering_vector,
)
from torch_bf.reference.per_bin import (
    cacgmm,
    held_out_fits,
    mask_based,
    online_wpe,
    place_similarity,
    shared_cacgmm,
    wpd,
    wpe,
)

__all__ = [
    "apply_weights",
    "cacgmm",
    "diffuse_coherence",
    "gcc_phat",
    "gev_mvdr",
    "guided_mwf",
    "guided_weights",
    "held_out_fits",
    "hybrid_mwf",
    "mask_based",
    "mod_pmwf",
    "music",
    "online_ice",
    "online_wpe",
    "place_similarity",
    "pmwf",
    "recursive_scm",
    "sdw_mwf",
    "shared_cacgmm",
    "srp_phat",
    "steered_beam",
    "steering_vector",
    "track_presence",
    "ur_mwf",
    "wpd",
    "wpe",
]
