"""What the user gets: ArviZ's container, tables, simulations and plots."""
