"""A primal metric that a cosine or Fourier transform makes diagonal."""
