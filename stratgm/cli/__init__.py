"""The command line. Nothing here is for import by other programs."""
