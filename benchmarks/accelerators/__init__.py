"""What the TPU and CUDA compilers make of each sampler, on a machine that has neither device.

Importing this package must not import JAX: `offline` has to cut the network off first.
"""
