"""The mechanisms that distributions share."""
