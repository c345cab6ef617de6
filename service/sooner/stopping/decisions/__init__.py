"""What a model's scores are used for. Each kind of decision owns its error, its clearance and its options.

Scores are (rows, ..., classes), before the link: rounding errors are even in size there, and not after a softmax.
"""
