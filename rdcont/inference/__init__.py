"""Covariances, bands, joint tests and the bootstrap. Nothing here knows an estimator."""
