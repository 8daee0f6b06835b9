"""Hilbert spaces, their vectors, and the quadrature rules behind them."""
