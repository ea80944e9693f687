"""The population of draws: its bridge to the exact posterior, its moves and its checks."""
