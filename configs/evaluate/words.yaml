# Word error where offline has least to offer: two talkers who overlap, and one microphone.
# Give --speech, --noise-folder, --responses and --recogniser.
format_version: 1
studies:
  two talkers/simulated: &study
    score: first-channel
    methods: [offline]
    scenes: &scenes
      only_speakers: ["367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331"]
      noise_kinds: [0.7, 1.0]
      count: 40
      rooms: 10
      talkers: [2]
      utterances: 2
      overlap: 0.1
      seconds: 7
      lead: [0.0, 0.3, 0.6]
      noise_seconds: 0.1
      arrays: ["circle:8:0.2", "line:4:0.15", "circle:6:0.08"]
      t60: [0.3, 0.7]
      distance: [0.8, 2.0]
      rmnr: [15]
      noises: [recorded]
      seed: 31
  two talkers/measured:
    <<: *study
    measured: true
    scenes: {<<: *scenes, arrays: ["circle:8:0.2"], microphones: [8, 4, 6], seed: 32}
  one microphone/simulated:
    <<: *study
    scenes: &alone
      <<: *scenes
      count: 70
      talkers: [1]
      utterances: 3
      overlap: 0.0
      seconds: 9
      arrays: ["line:1:0.1"]
      rmnr: [10]
      noises: [recorded, recorded-point]
      seed: 33
