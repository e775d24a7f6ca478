"""The hop in closed form, in the order of its steps.

profile    what the collaborator shares of its features
denoising  takes a packet's noise out of the profile and the classifier
outliers   keeps outlying values and rows out of the site's moments
moves/     ways of carrying the site's features to the collaborator's
vote       weighs the moves' predictions, and distils one classifier
clusters   EM, which corrects that vote
blend      takes the place of the vote and EM in regression
summaries  rough distances between sites
"""
