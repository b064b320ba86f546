"""Import paths that released examples use. The code is in `simulation`."""
