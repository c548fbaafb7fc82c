"""Inverse distribution functions."""
