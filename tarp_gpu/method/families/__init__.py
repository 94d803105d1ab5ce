"""The likelihoods, each with its losses, its calibration and its intervals."""
