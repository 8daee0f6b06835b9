"""One `Table` for each kind of container."""
