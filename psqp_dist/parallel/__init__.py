"""All that ranks send each other: the mesh, layouts, FSDP2, ZeRO and the resharding of state."""
