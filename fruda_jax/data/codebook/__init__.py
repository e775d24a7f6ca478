"""The codebook: a table's data dictionary. With one, each row is read by itself, with no guessing.

fields        what a codebook declares, and how one cell is read accordingly
table_schema  reads the codebook's file, which is a Frictionless Table Schema
reading       turns a table into samples
draft         drafts a codebook for a person to review
"""
