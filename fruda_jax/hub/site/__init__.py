"""What runs at a site under `fruda join`. Start with membership.py, which drives the rest."""
