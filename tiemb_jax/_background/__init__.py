"""All in a frame that is not a target: the background, and defects."""
