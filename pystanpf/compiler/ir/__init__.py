"""The compiler's graph, and the passes over it. Nothing here knows Stan."""
