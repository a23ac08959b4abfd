"""The functions that `import airobe` gives, and that the commands call."""
