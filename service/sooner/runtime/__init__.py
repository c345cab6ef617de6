"""A converted model: its signature, plan and cache, and the programs that run it. It needs no onnx package."""
