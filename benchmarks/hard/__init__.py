"""Movies that break the filter's model as real ones do, and trackpy at its best on each."""
