# The kernels on a GPU, against a copy, eager loops, torchaudio, gss and the CPU.
format_version: 1
devices: [cuda]
methods: [mod-pmwf, gev-mvdr, ur-mwf]
modes: [forward, backward, masked, wpe, cacgmm, front_end, offline_batch]
microphones: [8]
batch: 64
seconds: 10.0
repeats: 9
