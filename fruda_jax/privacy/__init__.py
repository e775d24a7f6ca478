"""The packet, which is all that a site tells of its data, and the noise in it.

packet, checks, description, store   the file: its format, a stranger's copy, plain words, keeping
budget                               the one mechanism, and its accounts
names, histograms, scales            noisy counts and the columns' scales
moments, classifier, reference       noisy statistics of the features, and what follows from them
regressor                            the same for labels that are numbers
labelled, unlabelled, regression     a whole release, top to bottom

docs/privacy.md has the proof. In these modules a row's values reach a result only through
`Budget.sums`; all else is computed from what that returns.
"""
