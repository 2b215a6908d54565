"""An enhancer in a SpeechBrain recipe, on its padded batches. It needs ``speechbrain``."""

import speechbrain
import torch

import torch_bf
from torch_bf import metrics


class Enhancing(speechbrain.Brain):
    def compute_forward(self, batch, stage):
        noisy, shares = batch.to(self.device).noisy  # (batch, time, channel), relative lengths
        lengths = (shares * noisy.shape[1]).round().long()
        return self.modules.enhancer(noisy.mT, lengths=lengths), lengths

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
enhancer = torch_bf.Enhancer(torch_bf.ModPMWF(reference_channel=0, learnable=("beta", "gamma")))
brain = Enhancing(
    {"enhancer": enhancer}, lambda p: torch.optim.Adam(p, 0.1), run_opts={"device": "cpu"}
)
brain.fit(range(5), dataset, train_loader_kwargs={"batch_size": 3}, progressbar=False)
