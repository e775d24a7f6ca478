"""The maths of labels that are numbers. docs/regression.md has the method.

fitting     the source's regressor, chosen by cross-validation
moving      how far a site's columns are moved, and the error to expect
correcting  what a site's own labels, or their known mean, add

All work on scores, which models/label_scale.py turns into labels.
"""
