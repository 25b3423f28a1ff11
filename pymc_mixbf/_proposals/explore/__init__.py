"""Ways to find where a posterior lies: climbs to its modes, and short Markov chains."""
