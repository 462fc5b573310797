// The routes in attrium.toml turn each request into an action and a resource.

@id("members-read")
permit (principal, action == Action::"can_read_todos", resource)
when { principal.roles.containsAny(["viewer", "editor", "admin"]) };

@id("staff-create")
permit (principal, action == Action::"can_create_todo", resource)
when { principal.roles.containsAny(["editor", "admin"]) };

@id("admins-delete-any")
permit (principal, action == Action::"can_delete_todo", resource)
when { principal.roles.contains("admin") };

@id("editors-delete-their-own")
permit (principal, action == Action::"can_delete_todo", resource)
when { principal.roles.contains("editor") && resource.ownerID == principal.email };
