"""What kernels are made of: the compiler, vectors of numbers, variates and quantiles."""
