"""The lists that name variants: their lines, their fields, and hashes of those fields."""
