"""A primal-dual interior-point method: one loop, over Newton systems that vary."""
