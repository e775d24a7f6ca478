"""The ways to make a hop: by DILS and self-training, or in closed form."""
