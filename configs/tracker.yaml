# The blind tracker's settings, under Mod-PMWF.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer
    init_args:
      beamformer:
        class_path: torch_bf.ModPMWF
        init_args:
          reference_channel: 0
          tracker:
            class_path: torch_bf.SpeechPresenceTracker
            init_args:
              learnable: [alpha, smoothing, absence, margin]
  noise: [online]
data:
  scenes: {count: 24, rooms: 4, lead: [0.0, 1.0], noises: [babble, coloured, point]}
trainer:
  default_root_dir: runs/tracker
  max_epochs: 5
