"""A model stated in PyMC or Bambi, and its linear form if it has one."""
