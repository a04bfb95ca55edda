"""Study files and the designs that they describe."""
