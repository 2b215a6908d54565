"""WPE and MVDR as the separator of an ESPnet enhancement model. It needs ``espnet``."""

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
        self.masks = torch.nn.Linear(bins, bins)
        self.front = torch_bf.MaskBasedBeamformer(wpe=torch_bf.WPE(taps=3, iterations=1))

    def forward(self, input, ilens, additional=None):  # (batch, time, channel, freq)
        speech_mask = self.masks(input.abs().mean(2).log1p()).sigmoid().mT[:, None]
        y = self.front(input.permute(0, 2, 3, 1), speech_mask, lengths=ilens)
        return [*y.mT.unbind(1)], ilens, OrderedDict()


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
