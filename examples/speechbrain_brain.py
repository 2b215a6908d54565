"""A mask network and MVDR in a SpeechBrain recipe, on padded batches. It needs ``speechbrain``."""

import speechbrain
import torch
from speechbrain.processing.features import ISTFT, STFT

import torch_bf
from torch_bf import metrics

stft = STFT(16000, win_length=20, hop_length=5, n_fft=320)
istft = ISTFT(16000, win_length=20, hop_length=5, n_fft=320)


class Enhancing(speechbrain.Brain):
    def compute_forward(self, batch, stage):
        noisy, shares = batch.to(self.device).noisy  # (batch, time, channel), relative lengths
        x = torch.complex(*stft(noisy).unbind(3)).permute(0, 3, 2, 1)
        speech_mask = self.modules.masks(x.abs().mean(1).log1p().mT).sigmoid().mT[:, None]
        y = self.modules.front(x, speech_mask, lengths=(shares * x.shape[-1]).round().long())
        enhanced = istft(torch.view_as_real(y[:, 0].mT), sig_length=noisy.shape[1])
        return enhanced, (shares * noisy.shape[1]).round().long()

    def compute_objectives(self, predictions, batch, stage):
        enhanced, lengths = predictions
        return -metrics.si_sdr(enhanced, batch.clean.data, lengths=lengths).mean()

    def on_stage_end(self, stage, stage_loss, epoch=None):
        print(f"epoch {epoch}: loss {stage_loss:.2f}")


def item(samples):
    clean = torch.randn(samples) * (torch.arange(samples) % 4000 > 2000)
    return {"clean": clean, "noisy": clean[:, None] + torch.randn(samples, 4)}


items = {str(n): item(12000 + 1000 * n) for n in range(6)}
dataset = speechbrain.dataio.dataset.DynamicItemDataset(items, output_keys=["noisy", "clean"])
modules = {"masks": torch.nn.Linear(161, 161), "front": torch_bf.MaskBasedBeamformer()}
brain = Enhancing(modules, lambda p: torch.optim.Adam(p, 1e-3), run_opts={"device": "cpu"})
brain.fit(range(5), dataset, train_loader_kwargs={"batch_size": 3}, progressbar=False)
