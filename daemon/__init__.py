"""What both services share: wire messages, keys, config, logging, sd_notify."""
