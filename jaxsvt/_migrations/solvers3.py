"""Problems, states and results of format 3: the aliases and upgrades that lead to format 4."""
