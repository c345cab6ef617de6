"""From a file, a folder or hf:ORG/NAME to one description of the model."""
