"""Run an exported enhancer without torch: ``python exported.py MODEL.onnx IN.wav OUT.wav``

Make the model with ``torch-bf export --channels 6 -o MODEL.onnx``.
"""

import sys

import numpy as np
import onnxruntime
import soundfile

session = onnxruntime.InferenceSession(sys.argv[1])
sizes = {name: int(size) for name, size in session.get_modelmeta().custom_metadata_map.items()}
samples, rate = soundfile.read(sys.argv[2], dtype="f4", always_2d=True)
if (rate, samples.shape[1]) != (sizes["sample_rate"], sizes["channels"]):
    sys.exit(
        f"The model takes {sizes['channels']} channels at {sizes['sample_rate']} Hz, "
        f"and {sys.argv[2]} has {samples.shape[1]} at {rate} Hz."
    )

# The output lags by the delay, so that much silence after the end brings out the last samples.
hop, delay, length = sizes["hop"], sizes["delay"], len(samples)
padded = np.pad(samples, ((0, delay + -(length + delay) % hop), (0, 0)))
state, outputs = np.zeros(sizes["state_size"], np.float32), []
for start in range(0, len(padded), hop):
    enhanced, state = session.run(None, {"samples": padded[start : start + hop].T, "state": state})
    outputs.append(enhanced)
soundfile.write(sys.argv[3], np.hstack(outputs)[..., delay : delay + length].T, rate, "FLOAT")
