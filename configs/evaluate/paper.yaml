# The paper's comparison, and what it left open.
format_version: 1
studies:
  paper:
    methods:
      - mod-pmwf
      - gev-mvdr
      - ur-mwf
      - isce
      - imce
      - mod-pmwf:noise=online
      - souden-mvdr
      - tuned
      - exact-mod-pmwf
      - mod-pmwf:beta=0.5
      - mod-pmwf:beta=0.95
      - mod-pmwf:gamma=2
      - mod-pmwf:gamma=10
    scenes: {seconds: 3.0}  # PESQ takes most of the run, in proportion to this.
  talkers:
    methods: [mod-pmwf, ur-mwf, tuned]
    scenes: {seconds: 3.0, seed: 1, talkers: [1, 2, 3, 4], turns: 1.0, rooms: 5}
  measured:
    measured: true
    methods: [mod-pmwf, gev-mvdr, ur-mwf, tuned]
    scenes: {seconds: 3.0, seed: 2, arrays: ["circle:8:0.2"], rooms: 8}
