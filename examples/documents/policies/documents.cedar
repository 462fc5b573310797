// This rule wins over every share and role, so none of the others has to mention tenants.
// A deleted document has no tenant, so the rule also ends the shares that are left on it.
@id("tenant-isolation")
forbid (principal, action, resource)
unless { principal has tenant && resource has tenant && principal.tenant == resource.tenant };

@id("owner")
permit (principal, action, resource is doc)
when { resource has owner && resource.owner == principal };

// Each row of `shares` fills in the template that its `access` names.
// A share with a team reaches its members, and a share of a folder reaches all that is in it.

@id("viewer")
permit (principal in ?principal, action == Action::"view", resource in ?resource);

@id("editor")
permit (principal in ?principal, action in [Action::"view", Action::"edit"], resource in ?resource);

@id("manager")
permit (
    principal in ?principal,
    action in [Action::"view", Action::"edit", Action::"share"],
    resource in ?resource
);

// Tenants make their own roles, which are rows. A role's permissions hold throughout its tenant.

@id("role-may-view")
permit (principal, action == Action::"view", resource)
when { principal has role.permissions && principal.role.permissions.contains("view") };

@id("role-may-edit")
permit (principal, action == Action::"edit", resource)
when { principal has role.permissions && principal.role.permissions.contains("edit") };

@id("role-may-share")
permit (principal, action == Action::"share", resource)
when { principal has role.permissions && principal.role.permissions.contains("share") };

@id("role-may-administer")
permit (principal, action == Action::"administer", resource)
when { principal has role.permissions && principal.role.permissions.contains("administer") };
