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
          alpha: 0.99
          loading: 1e-4
          learnable: [alpha, ur_beta, loading, dereverb_beta]
      estimator:
        class_path: torch_bf.MaskEstimator
  per_frequency: true
  noise: [online]
  learning_rate: 0.03
  network_learning_rate: 6e-3
  decay: 0.6
data:
  batch_size: 3
  validation: 0.1
  scenes:
    speakers: [0.0, 0.7]  # The rest are for testing.
    seed: 100
    count: 200
    rooms: 19
    seconds: 2.0
    lead: [0.0, 0.6]
    noise_seconds: 0.1
    rmnr: [0, 10, 20]
    talkers: [2, 1, 2, 3]
    turns: 0.4
    pitch: 0.15
    noises: [babble, coloured, point]
    # One channel count lets a batch run as one call.
    arrays: ["cube:4:0.04", "circle:4:0.07", "line:4:0.15", "circle:4:0.15"]
    t60: [0.2, 0.6]
    distance: [0.6, 2.0]
trainer:
  default_root_dir: runs/network
  max_epochs: 5
  max_time: "00:00:19:00"
  gradient_clip_val: 5.0
