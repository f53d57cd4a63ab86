"""How a risk changes with its inputs' means and standard deviations, from the runs at hand."""
