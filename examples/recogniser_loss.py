"""Learn β and γ through a frozen recogniser's loss. It needs the ``asr`` extra.

python recogniser_loss.py ARRAY.wav "THE WORDS THAT ARE SAID" [MODEL]
"""

import sys

import soundfile
import torch
from transformers import AutoModelForCTC, AutoTokenizer

import torch_bf

path, words, name = (*sys.argv[1:], "facebook/wav2vec2-base-960h")[:3]
recogniser = AutoModelForCTC.from_pretrained(name).eval().requires_grad_(False)
labels = AutoTokenizer.from_pretrained(name)(words, return_tensors="pt").input_ids
samples, rate = soundfile.read(path, dtype="float32")  # At the recogniser's rate: 16 kHz.

beamformer = torch_bf.ModPMWF(gamma=1.0, reference_channel=0, learnable=("beta", "gamma"))
enhancer = torch_bf.Enhancer(beamformer, rate)
optimizer = torch.optim.Adam(enhancer.parameters(), lr=0.1)
for step in range(4):
    clean = enhancer(torch.from_numpy(samples.T))
    loss = recogniser(((clean - clean.mean()) / clean.std())[None], labels=labels).loss
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    print(f"step {step}: β {beamformer.beta:.3f}, γ {beamformer.gamma:.2f}, loss {loss.item():.2f}")
