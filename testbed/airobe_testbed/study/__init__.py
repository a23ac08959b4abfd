"""The paper's evaluation, repeated on any scenario."""
