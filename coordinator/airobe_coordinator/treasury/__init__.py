"""The treasurer's commands: statements, closing a month, and corrections."""
