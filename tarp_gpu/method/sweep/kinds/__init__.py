"""The kinds of cell, one to a file. `base.py` has the four contracts that a kind may meet.

To add one, write a file here that sets `KIND` to its class, and give it a row in `constants.GRID`,
or for a kernel in `constants.KERNEL_GRID`.
"""
