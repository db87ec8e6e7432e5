"""One module for each family of files that `read_matrix` opens."""
