"""Summaries, tables and figures. They draw frames and compute no statistic."""
