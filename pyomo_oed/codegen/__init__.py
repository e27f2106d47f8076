"""Machine code for the integrator, built by LLVM. It is imported on first use, since llvmlite is slow to load."""
