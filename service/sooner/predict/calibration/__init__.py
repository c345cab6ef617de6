"""Measuring how far each resolution is from exact, on given samples or on served rows, and the error bars from that."""
