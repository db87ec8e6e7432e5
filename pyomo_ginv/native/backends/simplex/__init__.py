"""HiGHS, a column of H at a time."""
