"""The subproblem, its solvers and shortcut, the driver and the path. Arrays only.

Everything here works on one vector x of standardised coefficients, whose last entry is rho.
"""
