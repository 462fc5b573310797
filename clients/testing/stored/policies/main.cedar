@id("viewer")
permit (principal in ?principal, action == Action::"view", resource in ?resource);

@id("owners")
permit (principal, action in [Action::"view", Action::"edit"], resource)
when { resource has owner && resource.owner == principal };

@id("suspended")
forbid (principal, action, resource)
when { principal has suspended && principal.suspended };

// A level that is no integer makes this rule fail, which is a fault.
@id("too-secret")
forbid (principal, action, resource)
when { resource has level && resource.level > 3 };

@id("blocked-network")
forbid (principal, action, resource)
when { context has network && context.network == "blocked" };

@id("no-bulk")
forbid (principal, action, resource)
when { context has action && context.action.bulk };

@id("serial-number")
permit (principal, action == Action::"audit", resource is ledger)
when { resource.serial == 9007199254740993 };
