"""Filters on particles: the sequential Monte Carlo T-IEMB, and the paper's GPP-MB and LMB-GOM."""
