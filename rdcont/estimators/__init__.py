"""The estimators: arrays in, estimates with their influence out."""
