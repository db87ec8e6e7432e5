"""Files, and turning users' objects into checked matrices."""
