"""Vector kernels for the CPU: written in Python, traced once, compiled by LLVM.

Python loops unroll while a kernel is traced, so register blocking and matrix algebra for any
number of channels are ordinary list comprehensions.
"""
