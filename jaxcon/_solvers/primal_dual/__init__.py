"""The primal-dual method of Armand, Benoist, Omheni and Pateloup, and our extension of it.

The paper's own form is in `published`. Ours, in `iteration`, solves the barrier problem

    min  f(x) - barrier * sum(log gaps) + referenceᵀr + penalty * ‖r‖,   r = (c(x), g(x) + slack)

by Newton steps on its primal-dual conditions, whose dual block is -(‖r‖ / penalty) I. That block
keeps the system regular when the Jacobian is not, and vanishes with r, so convergence stays
superlinear. The gaps are the distances to the bounds, and the slacks.
"""
