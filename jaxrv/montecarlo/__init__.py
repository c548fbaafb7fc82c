"""Estimating expectations, and point sets that lower the error."""
