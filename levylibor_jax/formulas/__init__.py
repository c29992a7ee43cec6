"""Black's and Bachelier's formulas, their derivatives and their inverses."""
