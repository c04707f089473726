"""Triangle soups as surfaces: welding, adjacency, sampling and geodesics."""
