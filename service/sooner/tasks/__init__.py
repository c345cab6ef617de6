"""A file for each kind of model. A task prepares the inputs, names the decision, and finishes the answer."""
