"""Ways to find where a posterior lies: optimisation, Hamiltonian chains, SMC and given draws."""
