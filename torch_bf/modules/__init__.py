"""The ``nn.Module``s: settings, checks and a call into the ops."""

from torch_bf.modules.clustering import CACGMM
from torch_bf.modules.dereverberation import WPD, WPE, OnlineWPE
from torch_bf.modules.estimators import RecursiveSCM, SpeechPresenceTracker
from torch_bf.modules.fixed import GEVBAN, WMPDR, Rank1MWF
from torch_bf.modules.ice import OnlineICE
from torch_bf.modules.mask_based import MaskBasedBeamformer
from torch_bf.modules.mixture import GEVMVDR, URMWF, HybridMWF, ModPMWF
from torch_bf.modules.supervised import PMWF, SDWMWF
