"""Covariance forecasts for rows in time order. The public names are exported by `stratgm`."""
