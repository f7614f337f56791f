"""A fit with ``RayBackend(store=...)``, in which each actor holds its pieces of the graph alone."""
