"""What to expect of a model at a site with no labels.

indicators, estimates, trust_scores   a classifier's signs of error, its accuracy, and trust in it
rates                                 how that accuracy depends on the event rate
error_estimates                       the same for a regressor
roc, cuts, external_validation        how well it ranks, where to cut, and how right its risks are
"""
