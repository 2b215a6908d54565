"""One hop of a causal enhancer as an ONNX graph: the job behind ``torch-bf export``."""
