"""Local forecasts of load and PV, with quantile bands."""
