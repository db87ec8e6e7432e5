"""A primal-dual interior-point method, with one loop and a KKT system for each kind of problem."""
