"""The PyMC model, and the derivatives that PyTensor takes of its densities."""
