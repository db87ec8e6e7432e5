"""One small LP for each column of H, or for each small group that P2 couples, on HiGHS."""
