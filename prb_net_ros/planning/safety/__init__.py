"""The limits of a motion that we write, and the check that it keeps them."""
