"""The terms beyond reaction and diffusion, for the spectral method."""
