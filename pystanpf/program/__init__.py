"""Settings, data, and a built program."""
