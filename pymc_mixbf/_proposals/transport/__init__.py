"""A fitted model in standard normal coordinates, for the samplers that run Markov chains."""
