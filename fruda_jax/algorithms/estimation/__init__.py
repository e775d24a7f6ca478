"""What to expect of a model at a site with no labels.

indicators, estimates, trust_scores   a classifier's signs of error, its accuracy, and trust in it
rates                                 how that accuracy depends on the event rate
error_estimates                       a regressor's expected error, and trust in it
roc, cuts, external_validation        a model's discrimination, thresholds and calibration
"""
