"""When to stop: decisions, gray zones, calibration and the audit. It sees scores, never a model."""
