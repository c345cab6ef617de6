"""`Model`: loading, calibrating, and running a request through its resolutions."""
