"""``stratgm report``: a saved model as one HTML page.

`_command` writes what all models share, around the sections that the model's row names. A
section draws through a `View`, which keeps the page small however many vertices there are.
"""
