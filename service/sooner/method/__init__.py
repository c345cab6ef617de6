"""The paper in plain NumPy."""
