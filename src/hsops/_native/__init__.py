"""What all compiled loops share: the compiler, the thread pool and the vector type."""
