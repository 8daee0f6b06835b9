"""The map from an operator to its margins, its pseudoinverse, and the projection."""
