"""From forecasts and readings to setpoints: risk, the day ahead, replanning and balancing."""
