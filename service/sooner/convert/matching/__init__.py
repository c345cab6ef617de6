"""Finding the parts of a graph that the kernels can run."""
