"""`python -m jaxrv.selfcheck`, which checks and times the samplers on the default device."""
