"""The likelihoods, each with its losses, its calibration and its intervals."""

from tarp_gpu.method.family import Family as Family  # moved: method/family.py
