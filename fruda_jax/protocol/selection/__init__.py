"""How a target chooses its collaborator: a shortlist, then a ranking, and later revisits."""
