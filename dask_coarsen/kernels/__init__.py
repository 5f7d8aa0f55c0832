"""Sort, coarsen, merge and query, over many cells at once. NumPy and Numba only.

`tile` states the invariant that every kernel keeps, and `tolerance` how far apart two entries may lie.
"""
