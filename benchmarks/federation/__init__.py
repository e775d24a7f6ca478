"""Hubs and jobs on made-up machines, under kills and delays."""
