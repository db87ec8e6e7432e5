"""The algorithms. Each takes a problem in good units, and neither cleans nor judges its answer."""
