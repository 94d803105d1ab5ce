"""Formats that can only be read from start to end, converted once into one that has columns."""
