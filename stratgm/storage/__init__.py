"""Saved models. Private: its public face is `stratgm.save` and `stratgm.load`."""
