"""Judge a design on a few true runs, with predictors of its tails as control variates."""
