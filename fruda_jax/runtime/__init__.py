"""The process: its errors, flags, devices, memory, compiled programs and seeds."""
