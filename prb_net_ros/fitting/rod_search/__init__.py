"""Finding the member of the family of rods that explains some recordings."""
