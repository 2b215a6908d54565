"""How much a listener is disturbed by an error, after the model in PESQ (Rix et al., ICASSP 2001).

It keeps that model's loudness, masking, asymmetry and averaging, and has no alignment in time.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

FRAME_SECONDS, SYLLABLE_FRAMES, BAND_BARKS = 0.032, 20, 0.43
LOWEST_HZ, HIGHEST_HZ = 100, 8000
# Powers are in units of 0 dB SPL, and speech is played at this one.
LISTENING_POWER = 3e8
LOUDNESS_EXPONENT, LOUDNESS_SCALE = 0.23, 0.187


def _bands(size: int, rate: int) -> tuple[Tensor, Tensor]:
    """Which bins each band holds, ``(band, freq)``, and its threshold of hearing, ``(band, 1)``."""
    hertz = torch.fft.rfftfreq(size, 1 / rate, dtype=torch.float64)
    barks = 13 * (0.00076 * hertz).atan() + 3.5 * (hertz / 7500).square().atan()
    index = (barks / BAND_BARKS).floor().masked_fill((hertz < LOWEST_HZ) | (hertz > HIGHEST_HZ), -1)
    members = (index == index[index >= 0].unique()[:, None]).double()
    kilohertz = members @ hertz / members.sum(1) / 1000
    decibels = 3.64 * kilohertz**-0.8 - 6.5 * (-0.6 * (kilohertz - 3.3) ** 2).exp()  # Terhardt's.
    return members, 10 ** (decibels[:, None] / 10)


def _norm(values: Tensor, order: int, dim: int) -> Tensor:
    return (values.pow(order).mean(dim) + 1e-12) ** (1 / order)


def _over_time(frames: Tensor) -> Tensor:
    """The worst frames of a syllable count most, and then the worst syllables."""
    powers = pad(frames.clamp(max=45) ** 6, (0, SYLLABLE_FRAMES - 1))
    syllables = avg_pool1d(powers[:, None], SYLLABLE_FRAMES, SYLLABLE_FRAMES // 2)[:, 0]
    return _norm((syllables + 1e-12) ** (1 / 6), 2, -1)


def disturbance(estimate: Tensor, target: Tensor, sample_rate: int) -> Tensor:
    """``(batch,)`` from ``(batch, time)``: 0 for no audible error, and about 3 for a gross one."""
    size = 2 * round(FRAME_SECONDS * sample_rate / 2)
    members, threshold = (part.to(target) for part in _bands(size, sample_rate))
    window = torch.hann_window(size, dtype=target.dtype, device=target.device)

    def powers(waveform: Tensor) -> Tensor:
        x = torch.stft(
            waveform, size, size // 2, None, window, True, "constant", return_complex=True
        )
        bands = members @ (x.real.square() + x.imag.square())
        return bands * LISTENING_POWER / (bands.sum(1, True).mean(2, True) + 1e-12)

    def loudness(power: Tensor) -> Tensor:
        above = (0.5 + 0.5 * power / threshold) ** LOUDNESS_EXPONENT - 1
        return LOUDNESS_SCALE * (2 * threshold) ** LOUDNESS_EXPONENT * above.relu()

    heard, wanted = powers(estimate), powers(target)
    # A steady colouring and a slow change of level go unnoticed.
    wanted = wanted * ((heard.mean(2, True) + 1e3) / (wanted.mean(2, True) + 1e3)).clamp(0.01, 100)
    gain = (wanted.sum(1, True) + 5e3) / (heard.sum(1, True) + 5e3)
    heard = heard * gain.lerp(pad(gain, (1, -1), "replicate"), 0.2).clamp(3e-4, 5)
    found, right = loudness(heard), loudness(wanted)
    audible = ((found - right).abs() - 0.25 * torch.minimum(found, right)).relu()
    # Sound that was added disturbs more than sound that was taken.
    excess = ((heard + 50) / (wanted + 50)) ** 1.2
    added = audible * excess.clamp(max=12) * (excess - 2).clamp(0, 1)
    barks = BAND_BARKS * len(members)
    weight = barks * ((wanted.sum(1) + 1e5) / 1e7) ** -0.04
    plain = _over_time(weight * _norm(audible, 2, 1) * BAND_BARKS**0.5)
    return 0.1 * plain + 0.0309 * _over_time(weight * added.mean(1))
