"""Combines the models of several labelled sites into one, from their packets alone.

members     one site's model and profile, rewritten for common inputs, scales and classes
weighting   how much each member counts, and which of them disagrees with all the rest
averaging   the pooled model and its profile
own_labels  a site's own labels as one more member
"""
