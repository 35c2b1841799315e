"""What is fitted: terms, risk processes and priors, with their likelihoods and PyMC models."""
