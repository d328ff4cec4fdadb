"""What a run hands over: the solution, its proof, its files and its report."""
