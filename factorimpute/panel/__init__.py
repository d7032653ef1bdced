"""From a formula and a data frame to blocks of complete units."""
