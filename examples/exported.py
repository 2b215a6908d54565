"""Run an exported enhancer without torch: ``python exported.py MODEL.onnx IN.wav OUT.wav``

Make the model with ``torch-bf export --channels 6 -o MODEL.onnx``.
"""

import sys

import numpy as np
import onnxruntime
import soundfile

session = onnxruntime.InferenceSession(sys.argv[1])
sizes = {name: int(size) for name, size in session.get_modelmeta().custom_metadata_map.items()}
state, outputs = np.zeros(sizes["state_size"], np.float32), []
for hop in soundfile.blocks(sys.argv[2], sizes["hop"], dtype="f4", always_2d=True, fill_value=0):
    enhanced, state = session.run(None, {"samples": hop.T, "state": state})
    outputs.append(enhanced)
soundfile.write(sys.argv[3], np.hstack(outputs)[sizes["delay"] :], sizes["sample_rate"], "FLOAT")
