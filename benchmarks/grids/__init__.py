"""AC optimal power flow, beside IPOPT."""
