"""What agents and the coordinator must agree on: messages, time, physics and input files."""
