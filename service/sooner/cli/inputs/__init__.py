"""From the files named on the command line to a model and its inputs."""
