"""Quick ways for small matrices, where the cost of a call outweighs that of its arithmetic."""
