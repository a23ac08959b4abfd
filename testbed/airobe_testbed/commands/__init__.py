"""One module for each command. They import heavy modules late, so that `--help` answers at once."""
