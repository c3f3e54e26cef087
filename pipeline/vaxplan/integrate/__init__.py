"""The compiled integrator with its adjoint, and the SciPy integrator that checks it."""
