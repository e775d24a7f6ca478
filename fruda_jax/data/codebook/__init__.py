"""A table's data dictionary. With one, each row is read by itself, and nothing is guessed.

fields        what it declares, and how one cell is read by that
table_schema  its file, which is a Frictionless Table Schema
reading       from a table to samples
draft         a first version for a person to review
"""
