"""The paper's two models."""
