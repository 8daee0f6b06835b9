"""Margins of arrays with any number of axes."""
