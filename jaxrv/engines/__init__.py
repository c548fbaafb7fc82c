"""From a state to words to uniforms."""
