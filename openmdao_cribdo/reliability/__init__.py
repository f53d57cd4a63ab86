"""One fixed design: FORM, importance sampling, control variates and verdicts."""
