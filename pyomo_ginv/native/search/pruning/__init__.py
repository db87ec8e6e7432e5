"""Remove entries, rows or columns of the pseudoinverse for as long as a limit on noise allows."""
