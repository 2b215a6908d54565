# Speakers, rooms, arrays and noises that the training configs never use.
format_version: 1
studies:
  simulated:
    methods: &methods [paper, hybrid, tuned, "paper:noise=auto", "tuned:noise=auto", "tuned:noise=online"]
    scenes:
      speakers: [0.7, 1.0]
      seed: 7
      count: 18
      rooms: 9
      lead: [0.0, 1.0]
      rmnr: [0, 10, 20, 30]
      noises: [babble, fan, traffic]
      arrays: ["cube:6:0.05", "circle:4:0.1", "line:5:0.2"]
      t60: [0.25, 0.55]
      distance: [0.8, 1.8]
  measured:
    measured: true
    methods: *methods
    scenes:
      speakers: [0.7, 1.0]
      seed: 8
      count: 12
      rooms: 6
      lead: [0.0, 1.0]
      rmnr: [0, 10, 20, 30]
      noises: [babble, fan, traffic]
      arrays: ["circle:8:0.2"]
