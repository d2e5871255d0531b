"""Two ways to hold the covariance of a frame: in full, or as a diagonal plus a few rows."""
