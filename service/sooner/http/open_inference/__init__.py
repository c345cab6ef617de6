"""The REST side of the Open Inference Protocol, with Triton's extensions."""
