"""Ways of writing that survive kills, full disks and second writers. None knows of runs."""
