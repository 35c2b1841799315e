"""The likelihoods as PyMC distributions and models. Importing their modules loads PyMC."""
