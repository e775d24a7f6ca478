"""The packet, which is all that a site tells of its data, and the noise in it.

packet, checks, description, store   the file: its format, validation, description and storage
budget                               the Gaussian mechanism, and the privacy accounting
names, histograms, scales            noisy counts and the columns' scales
moments, classifier, reference       noisy statistics of the features, and what follows from them
regressor                            a regressor under noise, for labels that are numbers
labelled, unlabelled, regression     a whole release, for each kind of site

docs/privacy.md has the proof. In these modules a row's values reach a result only through
`Budget.sums`; all else is computed from what that returns.
"""
