"""What the library needs of torch and the process: private names, modes, switches and memory."""
