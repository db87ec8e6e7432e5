"""HiGHS and Clarabel on a whole problem, written out as a sparse matrix."""
