"""Closed-loop epidemic control: open-loop plans against feedback, on a noisy epidemic."""
