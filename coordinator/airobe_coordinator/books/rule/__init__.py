"""The bill rule: pure functions that split a period's cost among the members."""
