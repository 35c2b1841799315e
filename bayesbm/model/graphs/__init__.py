"""The likelihoods as PyMC distributions and models. Only this package imports PyMC."""
