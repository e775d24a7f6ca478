"""What drives a table's model, in the columns' own names and units.

explainer  one model's output, attributed to the columns
steps      the change in each column over which an odds ratio is stated
tables     the rows that `explain` prints
"""
