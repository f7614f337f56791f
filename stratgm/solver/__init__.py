"""The ADMM engine. Private: its public face is `stratgm.solve`."""
