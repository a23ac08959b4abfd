"""Weather types, and the weather that the coordinator broadcasts."""
