# The presets and meetings against nara_wpe, and the time of a live hop.
format_version: 1
modes: [offline, noise, meeting, hop]
microphones: [8]
seconds: 10.0
repeats: 9
