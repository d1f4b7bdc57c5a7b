"""From a scenario to time steps: defaults, discretisation and the schemes."""
