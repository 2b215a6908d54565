# live at 8 ms of latency against its usual 20, on held-out speakers, rooms and kinds of noise.
# Give --speech, --noise-folder, --responses and, for word error, --recogniser.
format_version: 1
studies:
  held-out/simulated: &study
    score: first-channel
    methods: [live, "live:latency=128"]
    scenes: &scenes
      only_speakers: ["367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331"]
      noise_kinds: [0.7, 1.0]
      count: 20
      rooms: 10
      talkers: [1]
      utterances: 3
      seconds: 9
      lead: [0.0, 0.3, 0.6]
      noise_seconds: 0.1
      arrays: ["circle:8:0.2", "line:4:0.15", "circle:6:0.08"]
      t60: [0.3, 0.7]
      distance: [0.8, 2.5]
      rmnr: [8]
      noises: [recorded, recorded-point]
      seed: 41
  held-out/measured:
    <<: *study
    measured: true
    scenes: {<<: *scenes, arrays: ["circle:8:0.2"], microphones: [8, 4, 6], seed: 42}
