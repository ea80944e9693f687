"""Tuning, sampling and correction: from a compiled model and its data to a posterior.

The modules, in the order in which `sample` uses them:

- `target`: the log posterior under one choice of filter settings;
- `region` and `tuning`: where the posterior lies, and which filter to use there, by `measure`;
- `nuts`, `hmc` and `pmmh`: one chain each, with the loop and warm-up that they share in `chain`;
- `correction`: importance weights towards the exact posterior;
- `review`: the warnings, which `job` answers with another attempt where it can;
- `container`: the result, with every use of ArviZ in `arviz_compat`.

No choice depends on a clock, so a seed fixes the draws on any executor.
"""
