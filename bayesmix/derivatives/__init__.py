"""PyTensor derivatives of the components, evaluated without compiling."""
