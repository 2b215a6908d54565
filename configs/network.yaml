# A small causal network that predicts the noise mask and the settings of HybridMWF.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer
    init_args:
      beamformer:
        class_path: torch_bf.HybridMWF
        init_args:
          reference_channel: 0
          alpha: 0.98
          loading: 5e-5
          dereverb_beta: 0.91
          learnable: [alpha, loading, dereverb_beta]
      estimator:
        class_path: torch_bf.MaskEstimator
  per_frequency: true
  noise: [online]
  learning_rate: 0.02
  network_learning_rate: 5e-3
  decay: 0.55
data:
  batch_size: 1
  validation: 0.05
  scenes:
    speakers: [0.0, 0.7]  # The rest are for testing.
    seed: 100
    count: 320
    rooms: 19
    seconds: 2.5
    lead: [0.0, 0.8]
    noise_seconds: 0.1
    rmnr: [0, 10, 20]
    talkers: [2, 1, 2, 3]
    turns: 0.4
    pitch: 0.15
    noises: [babble, coloured, point]
    arrays: ["cube:4:0.04", "circle:4:0.07", "line:4:0.15", "circle:4:0.15", "circle:6:0.1"]
    t60: [0.2, 0.6]
    distance: [0.6, 2.0]
trainer:
  default_root_dir: runs/network
  max_epochs: 5
  max_time: "00:00:19:00"
  gradient_clip_val: 5.0
