"""How much later one recording of a sound is than another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# A peak this many deviations high is no chance.
PEAK_DEVIATIONS = 10.0


class Lag(NamedTuple):
    samples: int
    deviations: float  # The peak's height.

    @property
    def is_clear(self) -> bool:
        return self.deviations > PEAK_DEVIATIONS


def lag_of(late: NDArray[np.floating], early: NDArray[np.floating], most: int) -> Lag:
    """The peak of the cross-correlation within ``most`` samples, of either sign.

    The spectrum is nearly whitened, so that the direct sound stands out from a room's echoes.
    """
    size = 1 << (max(len(late), len(early)) + most).bit_length()
    finite = (np.nan_to_num(x.astype(float), posinf=0, neginf=0) for x in (late, early))
    first, second = (np.fft.rfft(x, size) for x in finite)
    cross = first * second.conj()
    correlation = np.fft.irfft(cross * (np.abs(cross) + 1e-20) ** -0.8, size)
    near = np.abs(np.roll(correlation, most)[: 2 * most + 1])
    # Only lags at which the signals overlap have any spread.
    spread = np.sqrt(np.square(correlation).sum() / max(1, min(len(late), len(early))))
    return Lag(int(near.argmax()) - most if spread else 0, float(near.max() / (spread + 1e-30)))
