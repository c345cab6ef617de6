"""Exact top-k search on a matrix.

index    `Index`, for use in Python        request    the checks, and one search's way through the resolutions
planes   planes on disk, ready to search   encoding   makes them from a matrix; pending does that in the background
shards   a matrix searched in parts        rows       the matrix's own rows, and the check of its numbers
passes   queries on the kernels
"""
