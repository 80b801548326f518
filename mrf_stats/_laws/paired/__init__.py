"""Mulinacci's laws, in which each component's own shock depends on a systemic one."""
