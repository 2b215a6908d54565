# A streaming Mod-PMWF with its own beta and gamma in each frequency. Add --pairs and --latency-ms.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.training.start.causal_start
  per_frequency: true
  noise: [online]
  losses: {si_sdr: 1.0, spectral: 0.5}
  learning_rate: 0.2
  decay: 0.75
data:
  batch_size: 2
  validation: 0.2
  crop_seconds: 5.0
  scenes: {count: 12, rooms: 4, rmnr: [0, 10]}
trainer:
  default_root_dir: runs/causal
  max_epochs: 6
  gradient_clip_val: 5.0
