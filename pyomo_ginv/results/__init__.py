"""What the package returns, and the checks that every answer passes first."""
