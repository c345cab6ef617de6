"""From an ONNX file to a plan of stages, and the programs that run one. Start at `conversion.py`."""
