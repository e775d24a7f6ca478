"""What each party does: source.py, target.py and collaborator.py, each from top to bottom."""
