# A preset or a saved enhancer, tuned from where it stands. It is what --init runs.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.training.start.starting_point
    init_args: {init: live}
  losses: {si_sdr: 1.0, spectral: 0.5}
  learning_rate: 0.05
  network_learning_rate: 7e-4
  decay: 0.8
data:
  batch_size: 2
  validation: 0.2
  crop_seconds: 5.0
  scenes: {count: 12, rooms: 4, rmnr: [0, 10]}
trainer:
  default_root_dir: runs/own_pairs
  max_epochs: 8
  gradient_clip_val: 5.0
