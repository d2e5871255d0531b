"""What tracks say of their targets: speeds, diffusion constants and displacements."""
