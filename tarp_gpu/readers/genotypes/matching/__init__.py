"""What a model remembers of its variants, and how it finds them in new files."""
