"""Sooner's own protocol: predictions, searches, matrices, jobs, metrics and the page."""
