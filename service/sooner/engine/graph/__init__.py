"""From an ONNX file to a plan. `conversion.py` gives the order of the steps; only a cache miss comes here."""
