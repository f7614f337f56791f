"""Stratified models: one model per vertex of a regularization graph."""
