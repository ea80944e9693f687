"""One call for each question about a model: its likelihood, states, forecasts and checks."""
