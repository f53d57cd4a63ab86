"""The driver runs the model at one point, and a correction makes that stand for each risk."""
