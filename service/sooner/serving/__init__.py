"""Loaded models, and the scheduler that batches and orders their resolutions."""
