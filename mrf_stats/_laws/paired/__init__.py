"""Mulinacci's laws, in which each component's idiosyncratic shock depends on a systemic one."""
