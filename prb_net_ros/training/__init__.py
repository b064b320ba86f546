"""Training networks by gradient descent. Needs the `train` extra."""
