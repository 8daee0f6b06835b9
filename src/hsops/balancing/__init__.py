"""The nearest table under conditions on its cells."""
