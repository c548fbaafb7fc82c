"""What callers pass: shapes, dtypes, parameters, and how bad ones are reported."""
