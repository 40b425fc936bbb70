"""The solver, the pair sweep, the convolution and the other parts that estimators share."""
