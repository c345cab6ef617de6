"""From an ONNX file to a plan of stages. Start at `conversion.py`."""
