"""Train a small network that gives Mod-PMWF its noise mask: ``python mask_network.py``"""

import torch

import torch_bf


class MaskNetwork(torch.nn.Module):
    """The same causal GRU follows the level of every frequency."""

    def __init__(self):
        super().__init__()
        self.follow, self.decide = torch.nn.GRU(1, 8, batch_first=True), torch.nn.Linear(8, 1)

    def forward(self, x, state):
        level = (x.abs().mean(-3) + 1e-6).log()  # (..., freq, time)
        hidden, state = self.follow(level.reshape(-1, level.shape[-1], 1), state)
        return {"noise_mask": self.decide(hidden).sigmoid().reshape(level.shape)}, state


torch.manual_seed(0)
# In place of real data: bursts from straight ahead, and a noise from one side.
speech = torch.randn(8000) * (torch.arange(8000) % 4000 > 2000)
noise = torch.randn(8000)
mixture = torch.stack([speech + 0.5 * noise.roll(3 * n) for n in range(3)]) + 0.05 * torch.randn(
    3, 8000
)

enhancer = torch_bf.Enhancer(torch_bf.ModPMWF(reference_channel=0), estimator=MaskNetwork())
optimizer = torch.optim.Adam(enhancer.parameters(), lr=0.05)
for step in range(12):
    loss = -torch_bf.metrics.si_sdr(enhancer(mixture, "online"), speech)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    print(f"step {step}: loss {loss.item():.2f}")
