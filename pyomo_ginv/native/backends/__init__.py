"""The optimization algorithms. Each takes a presolved problem, and neither polishes nor certifies."""
