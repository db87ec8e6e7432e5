"""The simplex back end, which gives HiGHS one LP for each column of H or each small group."""
