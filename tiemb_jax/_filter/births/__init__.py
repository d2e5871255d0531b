"""New components: those that a model lists, and those that a search of the frame finds."""
