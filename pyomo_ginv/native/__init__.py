"""The structure-exploiting engine: NumPy and SciPy, no Pyomo."""
