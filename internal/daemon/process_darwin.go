package daemon

// dropPrivileges does nothing, since root's rights cannot be divided here.
func dropPrivileges() error { return nil }

// yieldToClients has no counterpart here.
func yieldToClients() {}
