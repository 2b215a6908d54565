# The offline preset's slow filter. The guide's settings, such as beta and gamma, can be learned too.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer.from_preset
    init_args: {name: offline, sample_rate: 16000, reference_channel: 0, learnable: [mu, least_gain]}
  losses: {spectral: 1.0, si_sdr: 0.4}
  noise: [auto]
  learning_rate: 0.04
  decay: 0.6
data:
  batch_size: 2
  scenes:
    without_speakers: ["367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331"]
    noise_kinds: [0.0, 0.7]
    seed: 300
    count: 24
    rooms: 12
    lead: [0.0, 0.5]
    noise_seconds: 0.1
    rmnr: [5, 25]
    talkers: [1, 1, 2]
    turns: 0.6
    noises: [recorded, recorded-point, babble]
    arrays: ["circle:4:0.2", "circle:6:0.1", "line:4:0.2"]
    t60: [0.2, 0.7]
    distance: [0.6, 2.2]
trainer:
  default_root_dir: runs/offline
  max_epochs: 3
