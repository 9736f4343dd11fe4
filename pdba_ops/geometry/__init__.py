"""Half-spaces, projections onto their intersections, and the paper's general schemes."""
