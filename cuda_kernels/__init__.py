"""The CUDA sources. This file makes them package data of `tarp_gpu.cuda_kernels`."""
