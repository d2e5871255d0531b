"""A model from the frames alone."""
