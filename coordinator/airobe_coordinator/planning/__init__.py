"""The planner: the cheapest feasible schedule for a set of batteries."""
