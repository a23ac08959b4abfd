"""The `airobe` command: simulate, backtest, study, import and report."""
