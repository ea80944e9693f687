"""Measuring filters, and choosing among them.

Costs are nominal and never timed, so that a seed fixes every choice on any machine and executor.
"""
