# Meetings of 2 to 4 talkers whose turns overlap, with their RTTM file.
format_version: 1
count: 6
rooms: 3
talkers: [2, 3, 4]
utterances: 8
seconds: 10
overlap: 0.3
lead: [0.5]
rmnr: [20]
noises: [coloured]
arrays: ["circle:8:0.2"]
distance: [0.8, 1.6]
