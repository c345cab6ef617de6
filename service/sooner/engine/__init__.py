"""From an ONNX file to stages and planes, and from a request to its events."""
