"""The iteration of `ProjectedLBFGS`.

It has ADIC's shape: a normal step, then a tangential or proximal one if the point is feasible
enough. But the tangential step takes its length and direction from a secant model of the
Lagrangian, within a trust radius, so it needs gradients and no values of the objective.
"""
