"""``python scripts/average_networks.py START TUNED SHARE OUT`` mixes two networks' weights.

A network between a tuned one and its start keeps most of the gain, and forgets less.
``SHARE`` is the tuned one's.
"""

import sys
from pathlib import Path

import torch

from torch_bf import storage

if __name__ == "__main__":
    start, tuned = (storage.read_network(Path(name)) for name in sys.argv[1:3])
    with torch.no_grad():
        for own, other in zip(start.parameters(), tuned.parameters(), strict=True):
            own.lerp_(other, float(sys.argv[3]))
    storage.write_network(Path(sys.argv[4]), start)
