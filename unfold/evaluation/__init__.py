"""Monte Carlo runs, their confidence intervals, result files and plots."""
