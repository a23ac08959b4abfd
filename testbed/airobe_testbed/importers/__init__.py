"""Other people's data, turned into scenario files."""
