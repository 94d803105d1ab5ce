"""`python -m bench device`: all that is worth knowing about a card, in under nine minutes.

stages.py       what is measured, most important first
runner.py       gives each stage a process and a time limit, and writes the files
card.py         the card's own rates, and a fit's kernels against them
jobs.py         whole fits on both backends, beside ridge.py
thresholds.py   both sides of each threshold
"""
