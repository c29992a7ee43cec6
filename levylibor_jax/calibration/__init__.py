"""Parameters, objective, solvers and the result of a fit."""
