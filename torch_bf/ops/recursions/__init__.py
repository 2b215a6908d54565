"""Every recursion, by name. Each is written once and runs on all backends."""

from torch_bf.ops.recursions.factor import NOISE_FACTORS
from torch_bf.ops.recursions.gev import GEV_MVDR
from torch_bf.ops.recursions.guided import GUIDED_MWF, GUIDED_WEIGHTS
from torch_bf.ops.recursions.hybrid import HYBRID_MWF
from torch_bf.ops.recursions.ice import ICE
from torch_bf.ops.recursions.pmwf import PMWF
from torch_bf.ops.recursions.presence import PRESENCE
from torch_bf.ops.recursions.scm import FIXED_FILTER, NORMALISED_SCM, SCM, SCM_SUM, WHITE_POWER
from torch_bf.ops.recursions.wiener import SDW_MWF, UR_MWF

_FILTERS = (PMWF, GEV_MVDR, UR_MWF, SDW_MWF, HYBRID_MWF, GUIDED_MWF, ICE, FIXED_FILTER)
_OTHERS = (SCM, NORMALISED_SCM, PRESENCE, SCM_SUM, WHITE_POWER, GUIDED_WEIGHTS)
RECURSIONS = {entry.name: entry for entry in (*_FILTERS, *_OTHERS, *NOISE_FACTORS.values())}
