"""What is fitted: rating terms, hyperpriors, the likelihood and the PyMC model."""
