# The networks' last step. Give it after live-voices or offline-voices, with --config.
format_version: 1
model:
  losses: {spectral: 0.5, si_sdr: 0.4, recogniser: 2.0, perceptual: 1.0}
  network_learning_rate: 1.0e-3
  decay: 0.5
data:
  validation: 0.04
  scenes: {seed: 900, count: 2400}
trainer:
  max_epochs: 3
  precision: 32-true
