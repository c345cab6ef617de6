"""The kernels of exact search. The server imports only `layout`; the others are compiled.

layout    the planes and a query's state      encoding   rows to planes, and a query to bytes
bounds    what the planes prove of a score    scores     exact scores, and the k best of them
steps     a search's way through all these
"""
