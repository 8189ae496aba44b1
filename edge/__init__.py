"""The edge: frame sources, the client, the spool and the agent."""
