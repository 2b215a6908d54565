# Overlapping turns of 2 to 4 talkers, in measured rooms.
# Give --speech, --noise-folder, --responses and, for word error, --recogniser.
format_version: 1
studies:
  8 microphones: &study
    score: turns
    measured: true
    methods: [clean, turns, "turns:error=0.25"]
    scenes: &scenes
      only_speakers: ["367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331"]
      noise_kinds: [0.7, 1.0]
      seed: 41
      count: 6
      rooms: 6
      talkers: [3, 3, 2, 2, 4, 4]
      utterances: 6
      seconds: 10
      overlap: 0.4
      lead: [0.5]
      noise_seconds: 0.1
      rmnr: [20]
      noises: [recorded]
      arrays: ["circle:8:0.2"]
  4 microphones:
    <<: *study
    methods: [turns]
    scenes: {<<: *scenes, microphones: [4]}
