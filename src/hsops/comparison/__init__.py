"""The closed form beside its iterative rivals."""
