"""The weighted evolver, whose paths can be differentiated."""
