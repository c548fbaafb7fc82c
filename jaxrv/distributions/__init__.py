"""One family a file: its parameters, its methods and its gradient."""
