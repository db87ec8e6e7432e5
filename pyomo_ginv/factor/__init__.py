"""The rank of A and its factors: by an SVD if it is dense, and by LU if it stays sparse."""
