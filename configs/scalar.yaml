# Mod-PMWF with one beta and one gamma, on the paper's scenes.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer
    init_args:
      beamformer:
        class_path: torch_bf.ModPMWF
        init_args:
          learnable: [beta, gamma]
  noise: [available]
  losses: {segmental: 1.0}
data:
  scenes: {count: 24, rooms: 4, seconds: 3.0}
trainer:
  default_root_dir: runs/scalar
  max_epochs: 5
