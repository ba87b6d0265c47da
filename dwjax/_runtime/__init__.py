"""What every layer needs from JAX: precision, keys, memory, batching and reporting."""
