# Measured rooms: add --responses FOLDER. The array is the REVERB Challenge's, and shapes the noise.
format_version: 1
arrays: ["circle:8:0.2"]
rooms: 8
