"""What runs at a site under `fruda join`. membership.py has it from top to bottom."""
