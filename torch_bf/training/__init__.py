"""Train an enhancer with your own Lightning ``Trainer``. This needs the ``lightning`` extra.

``Trainer().fit(EnhancementTask(enhancer), EnhancementData(pairs=Path("pairs.csv")))``
"""

from torch_bf.simulation.config import SceneConfig
from torch_bf.training import losses
from torch_bf.training.data import EnhancementData
from torch_bf.training.task import EnhancementTask

__all__ = ["EnhancementData", "EnhancementTask", "SceneConfig", "losses"]
