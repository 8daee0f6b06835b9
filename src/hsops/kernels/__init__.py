"""Operators that come from functions: their integrals, values between nodes, and errors."""
