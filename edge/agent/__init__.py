"""The unattended agent: frames become codes in the spool, and a courier delivers them."""
