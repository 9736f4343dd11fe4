"""What the examples share that is not optimisation: files, figures and test images."""
