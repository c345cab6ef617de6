"""The protocols of other servers for text and images, a file for each. `incoming.py` has what they share."""
