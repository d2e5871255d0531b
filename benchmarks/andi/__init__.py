"""Movies from andi-datasets, a generator by others, tracked by us, trackpy and laptrack."""
