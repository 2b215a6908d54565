# The presets on any speech, such as another language or children. Give --speech and --noise-folder.
format_version: 1
studies:
  16 kHz: &study
    score: first-channel
    methods: [offline, live]
    scenes: &scenes
      noise_kinds: [0.7, 1.0]
      seed: 91
      count: 8
      rooms: 4
      talkers: [1]
      seconds: 6
      lead: [0.3]
      noise_seconds: 0.1
      rmnr: [10]
      noises: [recorded, recorded-point]
      arrays: ["circle:6:0.1", "line:4:0.15"]
      distance: [0.8, 2.0]
      t60: [0.25, 0.5]
  48 kHz:
    <<: *study
    scenes: {<<: *scenes, sample_rate: 48000, noises: [coloured, recorded]}
