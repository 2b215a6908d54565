# Other arrays, rooms and noises.
format_version: 1
arrays: ["circle:6:0.1", "line:4:0.15", "cube:8:0.04"]
rooms: 20
t60: [0.2, 0.6]
distance: [0.6, 2.0]
noises: [babble, coloured, point, fan, traffic]
