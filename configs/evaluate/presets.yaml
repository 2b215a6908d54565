# The presets against nara_wpe, on held-out speakers, rooms and kinds of noise.
# Give --speech, --noise-folder, --responses and, for word error, --recogniser.
format_version: 1
studies:
  held-out/far/simulated: &study
    score: first-channel
    methods:
      - nara-wpe
      - offline:network=false
      - offline
      - live:network=false
      - live
      - offline:microphones=1
      - live:microphones=1
    scenes: &scenes
      only_speakers: ["367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331"]
      noise_kinds: [0.7, 1.0]
      count: 5
      rooms: 6
      talkers: [1]
      utterances: 3
      seconds: 9
      lead: [0.0, 0.3, 0.6]
      noise_seconds: 0.1
      arrays: ["circle:8:0.2", "line:4:0.15", "circle:6:0.08"]
      t60: [0.3, 0.7]
      distance: [2.0, 2.5]
      rmnr: [20]
      noises: [recorded]
      seed: 11
  held-out/far/measured:
    <<: *study
    measured: true
    scenes: &measured
      <<: *scenes
      arrays: ["circle:8:0.2"]
      microphones: [8, 8, 4, 4, 6, 6]
      seed: 12
  held-out/diffuse/simulated:
    <<: *study
    scenes: {<<: *scenes, seed: 13, distance: [0.8, 2.0], rmnr: [5]}
  held-out/diffuse/measured:
    <<: *study
    measured: true
    scenes: {<<: *measured, seed: 14, rmnr: [5]}
  held-out/point/simulated:
    <<: *study
    scenes: {<<: *scenes, seed: 15, distance: [0.8, 2.0], rmnr: [5], noises: [recorded-point]}
  held-out/point/measured:
    <<: *study
    measured: true
    scenes: {<<: *measured, seed: 16, rmnr: [5], noises: [recorded-point]}
  held-out/jump/simulated:
    <<: *study
    scenes: {<<: *scenes, seed: 17, distance: [0.8, 2.0], rmnr: [5], noise_change: [15]}
  held-out/jump/measured:
    <<: *study
    measured: true
    scenes: {<<: *measured, seed: 18, rmnr: [5], noise_change: [15]}
  held-out/two talkers/simulated:
    <<: *study
    scenes: {<<: *scenes, seed: 19, distance: [0.8, 2.0], rmnr: [15], talkers: [2], utterances: 2, overlap: 0.1, seconds: 7}
  held-out/two talkers/measured:
    <<: *study
    measured: true
    scenes: {<<: *measured, seed: 20, rmnr: [15], talkers: [2], utterances: 2, overlap: 0.1, seconds: 7}
