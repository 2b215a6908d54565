# offline's network, from live's, on both rounds of offline's filter. Add --speech and --noise-folder.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer.from_preset
    init_args:
      name: offline
      sample_rate: 16000
      reference_channel: 0
      network:
        class_path: torch_bf.presets.parts.looking_ahead
  losses: {spectral: 1.0, si_sdr: 0.4}
  network_learning_rate: 2e-3
  decay: 0.4
data:
  prepare: [offline, second-round]
  prepare_workers: 2
  batch_size: 4
  validation: 0.03
  scenes:
    # These speakers, and the last 30% of the kinds of noise, are for testing.
    without_speakers: ["367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331"]
    noise_kinds: [0.0, 0.7]
    seed: 400
    count: 2000
    rooms: 132
    seconds: 5.5
    lead: [0.0, 0.0, 0.3, 0.8]
    noise_seconds: 0.1
    rmnr: [-3, 0, 2, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 60]
    talkers: [1, 1, 2, 1, 1]
    turns: 0.6
    pitch: 0.12
    level_change: 8
    noise_change: [0, 0, 0, 0, 0, 15, 8, -12]
    noises: [recorded, recorded-point, babble, recorded, recorded-point, coloured, recorded,
             recorded-point, babble, fan, recorded, point, recorded-point]
    arrays: ["circle:8:0.2", "circle:4:0.2", "circle:6:0.1", "line:4:0.2", "circle:4:0.065", "line:2:0.1",
             "circle:6:0.2", "cube:5:0.05", "circle:4:0.12", "line:1:0.1", "circle:8:0.1"]
    t60: [0.16, 0.75]
    distance: [0.5, 2.4]
trainer:
  default_root_dir: runs/offline_post_filter
  max_epochs: 3
  devices: 2
  gradient_clip_val: 5.0
