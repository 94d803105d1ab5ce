"""The parsing of each genotype format, and the recognition of which one a path holds."""
