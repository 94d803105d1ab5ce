"""The CUDA sources, which `backends/cuda/kernels.py` reads."""
