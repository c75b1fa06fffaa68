"""Covariances, bands, joint tests and resampling. Nothing here knows an estimator."""
