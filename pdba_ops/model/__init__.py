"""What is solved: the problem, its operators and terms, and their checks."""
