# Every method in every mode, against the baselines.
format_version: 1
microphones: [5, 8]
batch: 4
seconds: 10.0
repeats: 9
