"""Tables, figures and the HTML report, made from a results folder and nothing else."""
