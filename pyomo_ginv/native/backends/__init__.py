"""The optimization algorithms, which take presolved problems and neither polish nor certify."""
