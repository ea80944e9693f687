"""Finding the posterior, and choosing filters there by measurement.

Costs are nominal and never timed, so that a seed fixes every choice on any machine and executor.
"""
