"""The agent at each site: devices, history, forecasts, and the last word on the battery."""
