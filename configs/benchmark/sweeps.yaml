# How the forward pass grows with each size, from 5 microphones and a batch of 4 x 4 s.
format_version: 1
methods: [mod-pmwf, gev-mvdr, ur-mwf, isce, imce]
modes: []
seconds: 4.0
repeats: 9
sweeps:
  microphones: [2, 4, 8, 16, 32]
  batch: [4, 40]
  seconds: [10, 100]
  threads: [1, 2]
