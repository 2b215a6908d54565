"""From a folder of array recordings to enhanced Lhotse cuts: ``python lhotse_corpus.py IN OUT``"""

import sys
from pathlib import Path

import lhotse

import torch_bf

source, output = map(Path, sys.argv[1:])
recordings = lhotse.RecordingSet.from_dir(source, "*.wav")
lhotse.CutSet.from_manifests(recordings).to_file(source / "cuts.jsonl.gz")

for result in torch_bf.enhance_files(source / "cuts.jsonl.gz", output):
    print(result.status, result.output, result.cause)

for cut in lhotse.load_manifest(output / "cuts.jsonl.gz"):  # The same ids and supervisions.
    print(cut.id, cut.load_audio().shape)
