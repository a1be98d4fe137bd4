"""Rows that are held exactly, by projecting each step on their linearisation."""
