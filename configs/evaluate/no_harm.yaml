# Nearly clean input, in dry rooms and live ones. Give --speech and --noise-folder.
format_version: 1
studies:
  dry: &study
    score: first-channel
    methods: [offline, "offline:noise=recording", live]
    scenes: &scenes
      only_speakers: ["367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331"]
      noise_kinds: [0.7, 1.0]
      seed: 31
      count: 8
      rooms: 8
      talkers: [1]
      utterances: 1
      seconds: 7
      lead: [0.0, 0.3]
      rmnr: [30, 60]
      noises: [recorded, recorded-point]
      arrays: ["circle:8:0.2", "line:4:0.15", "circle:6:0.08", "line:2:0.1"]
      distance: [0.6, 1.5]
      t60: [0.16, 0.25]
  live:
    <<: *study
    scenes: {<<: *scenes, seed: 32, t60: [0.45, 0.7]}
