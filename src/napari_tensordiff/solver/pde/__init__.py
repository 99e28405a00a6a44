"""The named PDEs, such as Tensor TV: their step sizes and time stepping."""
