"""Array helpers and small solvers. Importing them switches JAX to 64-bit floats."""

import jax

jax.config.update("jax_enable_x64", True)
