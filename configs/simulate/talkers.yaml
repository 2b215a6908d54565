# One to four talkers who come and go.
format_version: 1
talkers: [1, 2, 3, 4]
turns: 1.0
seconds: 8.0
