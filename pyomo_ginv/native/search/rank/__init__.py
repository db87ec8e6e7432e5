"""The subspace method's search for the directions in which extra rank is most useful."""
