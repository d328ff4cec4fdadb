"""The experiments of the paper, behind `fexlit reproduce`."""
