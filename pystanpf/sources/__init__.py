"""Where draws come from: the search, the mixture, NUTS, and the paper's MALA, HMC and PMMH."""
