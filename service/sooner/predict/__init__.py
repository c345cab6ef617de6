"""`Model`, and one request's way through the resolutions."""
