"""Running a second coordinator that takes over when the first one stops."""
