"""Import paths that released examples use."""
