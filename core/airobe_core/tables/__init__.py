"""The one reader behind every table of times and numbers. Start at `reader` and `formats`."""
