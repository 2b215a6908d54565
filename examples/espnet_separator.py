"""WPE and Mod-PMWF as the separator of an ESPnet enhancement model. It needs ``espnet``."""

from collections import OrderedDict

import torch
from espnet2.enh.decoder.stft_decoder import STFTDecoder
from espnet2.enh.encoder.stft_encoder import STFTEncoder
from espnet2.enh.espnet_model import ESPnetEnhancementModel
from espnet2.enh.loss.criterions.time_domain import SNRLoss
from espnet2.enh.loss.wrappers.fixed_order import FixedOrderSolver
from espnet2.enh.separator.abs_separator import AbsSeparator

import torch_bf


class Separator(AbsSeparator):
    num_spk = 1

    def __init__(self, bins):
        super().__init__()
        self.masks, self.wpe = torch.nn.Linear(bins, bins), torch_bf.WPE(taps=3, iterations=1)
        self.beamformer = torch_bf.ModPMWF(reference_channel=0, learnable=("beta", "gamma"))

    def forward(self, input, ilens, additional=None):  # (batch, time, channel, freq)
        noise_mask = self.masks(input.abs().mean(2).log1p()).sigmoid().mT
        x = self.wpe(input.permute(0, 2, 3, 1), lengths=ilens)
        y = self.beamformer(x, noise_mask=noise_mask, lengths=ilens)
        return [y.mT], ilens, OrderedDict()


model = ESPnetEnhancementModel(
    STFTEncoder(320, hop_length=80, use_builtin_complex=True),
    Separator(161),
    STFTDecoder(320, hop_length=80),
    None,
    [FixedOrderSolver(SNRLoss())],
)
optimizer, lengths = torch.optim.Adam(model.parameters(), 1e-3), torch.tensor([16000, 12000])
speech = torch.randn(2, 16000) * (torch.arange(16000) % 4000 > 2000)
mixture = speech[..., None] + torch.randn(2, 16000, 4)  # (batch, time, channel)
for step in range(20):
    loss = model(mixture, lengths, speech_ref1=speech)[0]
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    print(f"step {step}: loss {loss.item():.2f}")
