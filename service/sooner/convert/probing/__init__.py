"""What running the unmodified model in onnxruntime shows of it."""
