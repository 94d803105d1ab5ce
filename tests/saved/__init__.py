"""Models that released versions wrote, with their predictions. Never change or delete one.

For a new format version, `python -m tests.saved` writes a new folder.
"""
