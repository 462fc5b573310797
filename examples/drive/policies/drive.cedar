// Documents in nested folders. A share is a grant of one of the templates below, on a document or on
// a folder, to a user or to a group. `in` passes it on to any depth.

@id("viewer")
permit (principal in ?principal, action == Action::"view", resource in ?resource);

@id("commenter")
permit (principal in ?principal, action in [Action::"view", Action::"comment"], resource in ?resource);

@id("editor")
permit (
    principal in ?principal,
    action in [Action::"view", Action::"comment", Action::"edit", Action::"share"],
    resource in ?resource
);

// A grant of this one names no principal.
@id("anyone-in-the-company")
permit (principal in group::"company", action == Action::"view", resource in ?resource);

// It wins over every share, and over ownership.
@id("blocked")
forbid (principal in ?principal, action, resource in ?resource);

@id("owners")
permit (principal, action, resource)
when { resource has owner && resource.owner == principal };

@id("only-owners-see-the-bin")
forbid (principal, action, resource)
when { resource has trashed && resource.trashed }
unless { resource has owner && resource.owner == principal };

@id("embargo")
forbid (principal, action == Action::"share", resource)
when { resource has embargoed_until && context.__now < datetime(resource.embargoed_until) };
