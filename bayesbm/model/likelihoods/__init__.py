"""The likelihoods in NumPy and Numba, which find the mode without loading PyMC."""
