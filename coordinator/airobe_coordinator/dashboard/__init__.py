"""The read-only web view of a running coordinator."""
