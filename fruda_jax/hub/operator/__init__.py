"""What runs at the hub: `fruda hub`, the NATS server, and the roster of sites."""
