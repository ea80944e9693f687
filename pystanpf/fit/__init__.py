"""From weighted draws to a checked result in ArviZ's container."""
