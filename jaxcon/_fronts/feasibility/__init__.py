"""Feasibility with expensive and cheap constraints, by regularised models.

With Φ = ½‖h‖² + ½‖max(g, 0)‖² over the expensive rows, each iteration minimises a model of Φ
plus σ‖step‖^(order + 1) subject to the cheap constraints, and evaluates the expensive ones once.
"""
