"""From ``--by`` and ``--graph`` to a graph, and to the vertex of each row of a table.

`_strata` turns the flags into one expression, `_syntax` parses it, and `_expression` fits it to a
table. Each factor has a rule that finds a row's vertex: by its label (`_vertices`), or by a bin or
a date (`_features`). The rules are saved with the model as a `Recipe`, so that a later table is
labelled as the first one was, and not by its own quantiles.
"""
