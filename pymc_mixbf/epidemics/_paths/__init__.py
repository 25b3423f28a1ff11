"""The marginal likelihood of an SIR model, as an integral over the unseen paths of the outbreak.

outbreak    the data and the model as numbers; the density of a path, with the rates integrated out
prior       the missing-data prior, and draws from it
learning    that prior, fitted to pilot draws
moves       the compiled Markov chain, at any temperature between that prior and the posterior
annealing   batches of such chains
pilot       dispersed starts -> prior -> temperatures
component   all this as a component of the hypermodel
"""
