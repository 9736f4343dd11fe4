"""The backends on one rank of several, and the way from a distributed problem to them and back."""
