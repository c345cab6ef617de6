"""A file for each group of routes. A route only decodes, calls and encodes."""
