"""Ready chains of stages. Give one, with any settings changed, to ``Enhancer.from_preset``.

>>> Offline(dereverberation=False).wpe_taps
5
"""

from torch_bf.presets.live import Live
from torch_bf.presets.meeting import Meeting
from torch_bf.presets.offline import Offline
from torch_bf.presets.toward import Toward

__all__ = ["Live", "Meeting", "Offline", "Toward"]
CHAINS = {"offline": Offline, "live": Live}
PRESETS = (*CHAINS, "tuned", "paper")
