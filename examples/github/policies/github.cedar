// Organisations hold teams and repositories, and repositories hold issues. A role is a grant: on one
// repository, or on an organisation for all that is in it.

@id("read")
permit (principal in ?principal, action in Action::"reading", resource in ?resource);

@id("triage")
permit (principal in ?principal, action in Action::"triaging", resource in ?resource);

@id("write")
permit (principal in ?principal, action in Action::"writing", resource in ?resource);

@id("admin")
permit (principal in ?principal, action, resource in ?resource);

@id("banned")
forbid (principal == ?principal, action, resource in ?resource);

@id("public-repositories")
permit (principal, action in Action::"reading", resource is Repo)
when { resource.public };

@id("authors-edit-their-issues")
permit (principal, action in [Action::"edit_issue", Action::"close_issue"], resource is Issue)
when { resource.author == principal };

@id("archived-repositories-are-read-only")
forbid (principal, action in [Action::"push", Action::"open_issue"], resource is Repo)
when { resource.archived };
