"""Douglas-Rachford, alternating projections and Dykstra's method."""
