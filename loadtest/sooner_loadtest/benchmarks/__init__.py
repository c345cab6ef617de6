"""Measurements of Sooner beside its peers. `sooner-benchmark` runs the main ones."""
