"""The paper in plain NumPy, with no I/O: the readable statement of the method, and the reference for jobs.

Esfahanizadeh, Cohen, Shamai and Médard, "Successive Refinement in Large-Scale Computation: Advancing Model
Inference Applications".
"""
