"""Opening an ONNX file, and indexing its graph."""
