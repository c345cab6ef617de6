"""The kernels of exact search. The server imports only `layout`; the others are compiled.

layout    the planes and a query's state      encoding   rows to planes, and a query to bytes
bounds    what the planes prove of a score    scores     exact scores
hits      keeping the k best                  steps      a search's way through all these
"""
