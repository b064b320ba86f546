"""Training the general network, on simulation alone."""
