"""Time, memory, threads, processes and progress: what a solve needs from the machine."""
