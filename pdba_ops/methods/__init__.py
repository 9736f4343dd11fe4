"""The methods, one step each, with their step rules and metrics."""
