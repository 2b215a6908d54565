"""Every recursion, by name. Each is written once and runs on all backends."""

from torch_bf.ops.recursions.gev import GEV_MVDR
from torch_bf.ops.recursions.hybrid import HYBRID_MWF
from torch_bf.ops.recursions.ice import ICE
from torch_bf.ops.recursions.pmwf import PMWF
from torch_bf.ops.recursions.presence import PRESENCE
from torch_bf.ops.recursions.scm import FIXED_FILTER, NORMALISED_SCM, SCM
from torch_bf.ops.recursions.wiener import SDW_MWF, UR_MWF

_FILTERS = (PMWF, GEV_MVDR, UR_MWF, SDW_MWF, HYBRID_MWF, ICE, FIXED_FILTER)
RECURSIONS = {entry.name: entry for entry in (*_FILTERS, SCM, NORMALISED_SCM, PRESENCE)}
