"""How work is run: on which workers, for how long, and with what display."""
