"""Stan programs, through the BridgeStan interface."""
