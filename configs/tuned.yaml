# The "tuned" preset: the settings of HybridMWF per frequency. The tracker is not learned:
# the noise in these scenes is steady, so it would learn never to follow a change.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer
    init_args:
      beamformer:
        class_path: torch_bf.HybridMWF
        init_args:
          reference_channel: 0
          beta: 0.6
          gamma: 10.0
          kappa: 30.0
          loading: 1e-4
          dereverb: 0.2
          learnable: [beta, gamma, ur_beta, kappa, loading, dereverb, dereverb_beta]
          tracker:
            class_path: torch_bf.SpeechPresenceTracker
            init_args: {alpha: 0.995}
  per_frequency: true
  noise: [available, auto, online]
  losses: {si_sdr: 1.0, spectral: 0.5}
  learning_rate: 0.05
  decay: 0.5
data:
  batch_size: 4
  scenes:
    speakers: [0.0, 0.7]  # The rest are for testing.
    seed: 100
    count: 96
    rooms: 29
    seconds: 3.0
    lead: [0.0, 1.0]
    noise_seconds: 2.0
    rmnr: [0, 10, 20, 30]
    talkers: [2, 1, 2, 3, 4]
    turns: 0.4
    pitch: 0.1
    noises: [babble, coloured, point, babble]
    arrays: ["cube:5:0.04", "circle:4:0.07", "line:4:0.15", "circle:6:0.15", "line:2:0.08", "circle:8:0.12", "line:3:0.06"]
    t60: [0.2, 0.6]
    distance: [0.6, 2.0]
trainer:
  default_root_dir: runs/tuned
  max_epochs: 3
