"""Synthesise the demo's speech clips with Piper. Needs ``pip install piper-tts huggingface_hub``.

Piper samples its prosody, so a rerun gives the same sentences but not the same samples.
"""

from pathlib import Path

import numpy as np
import soundfile
from huggingface_hub import hf_hub_download
from piper import PiperVoice
from scipy.signal import resample_poly

SAMPLE_RATE = 16000
FOLDER = Path(__file__).parent.parent / "torch_bf" / "evaluation" / "clips"
SENTENCES = {
    "ljspeech": [
        "The kettle had just boiled when the neighbours knocked to borrow our ladder.",
        "If the ferry runs late again, we should take the coast road and stop for lunch.",
        "Seven yellow boxes were stacked behind the workshop, and none of them had a label.",
        "She measured the window twice, then ordered the wrong curtains anyway.",
    ],
    "john": [
        "I moved the meeting to Thursday, because half of the team is visiting the factory.",
        "Put the small microphone near the door, and keep the cable away from the heater.",
        "Nobody expected snow in April, so the market closed shortly after breakfast.",
        "My brother grows tomatoes on the roof and gives most of them to the postman.",
    ],
}


def load_voice(name: str) -> PiperVoice:
    stem = f"en/en_US/{name}/medium/en_US-{name}-medium.onnx"
    model, config = (hf_hub_download("rhasspy/piper-voices", stem + end) for end in ("", ".json"))
    return PiperVoice.load(model, config)


def main() -> None:
    for name, sentences in SENTENCES.items():
        voice = load_voice(name)
        for number, sentence in enumerate(sentences):
            speech = np.concatenate([part.audio_float_array for part in voice.synthesize(sentence)])
            speech = resample_poly(speech, SAMPLE_RATE, voice.config.sample_rate)
            speech *= 0.7 / np.abs(speech).max()
            soundfile.write(FOLDER / f"{name}-{number}.flac", speech, SAMPLE_RATE)


if __name__ == "__main__":
    main()
