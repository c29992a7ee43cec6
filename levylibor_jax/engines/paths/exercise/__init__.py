"""Early exercise by simulation. What paths show, the regressors, the rule and the two bounds are kept apart."""
