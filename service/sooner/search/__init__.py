"""Exact top-k search on a matrix.

index    `Index`, the public face            request    the checks, and one request's way through the resolutions
planes   planes that can be searched         encoding   how they are made from a matrix
"""
