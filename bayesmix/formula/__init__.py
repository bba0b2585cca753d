"""From a formula's text and a data frame to checked arrays."""
