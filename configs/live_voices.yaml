# The last stage of live's network: more kinds of voice, and a recogniser's loss. Add --speech and --noise-folder.
format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer.from_preset
    init_args:
      name: live
      sample_rate: 16000
      reference_channel: 0
      network:
        class_path: torch_bf.presets.parts.shipped_network
        init_args: {preset: live}
  losses: {spectral: 1.0, si_sdr: 0.4, recogniser: 2.0}
  recogniser: openai/whisper-tiny
  network_learning_rate: 1.5e-3
  decay: 0.6
data:
  prepare: [live]
  batch_size: 4
  validation: 0.025
  scenes:
    seed: 600
    count: 5000
    rooms: 121
    seconds: 4.0
    lead: [0.0, 0.0, 0.3]
    noise_seconds: 0.1
    rmnr: [-3, 0, 2, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60]
    talkers: [1, 1, 2, 1, 1, 2, 1]
    quieter: [0, 0, 5, 10, 15]
    styles: [spoken, spoken, spoken, spoken, spoken, spoken, spoken, spoken, spoken, spoken, spoken,
             spoken, spoken, spoken, spoken, spoken, whispered, shouted, sung, laughing]
    turns: 0.6
    pitch: 0.15
    level_change: 8
    noise_change: [0, 0, 0, 0, 0, 15, 8, -12]
    noises: [recorded, recorded-point, babble, recorded, recorded-point, coloured, recorded,
             recorded-point, recorded, fan, recorded, point, recorded-point]
    arrays: ["circle:8:0.2", "circle:4:0.2", "circle:6:0.1", "line:4:0.2", "circle:4:0.065", "line:2:0.1",
             "line:1:0.1", "cube:5:0.05", "circle:4:0.12", "line:1:0.1", "line:2:0.16"]
    t60: [0.16, 0.75]
    distance: [0.5, 2.4]
trainer:
  default_root_dir: runs/live_voices
  max_epochs: 5
  precision: bf16-mixed
  gradient_clip_val: 5.0
