"""Methods that build a sampler from samplers and functions of the caller's own."""
