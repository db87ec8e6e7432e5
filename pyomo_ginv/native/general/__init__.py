"""HiGHS and Clarabel, for the problems whose verdict the engine cannot prove."""
