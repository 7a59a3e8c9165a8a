"""From the cells of a sheet to a model or a policy.

A list passes through `columns`, and a square matrix through `matrix`. Both go on to `transitions`, which
reads the labels and numbers, and to `table`, which checks whole pairs and builds the model.
"""
