// Who may do what in a shared todo list. Save a change, and the running sidecar takes it up.

@id("everyone-reads")
permit (principal, action in [Action::"can_read_user", Action::"can_read_todos"], resource);

@id("staff-create")
permit (principal, action == Action::"can_create_todo", resource)
when { principal.roles.containsAny(["admin", "editor"]) };

@id("admins-delete-any")
permit (principal, action == Action::"can_delete_todo", resource)
when { principal.roles.contains("admin") };

@id("evil-geniuses-update-any")
permit (principal, action == Action::"can_update_todo", resource)
when { principal.roles.contains("evil_genius") };

@id("editors-change-their-own")
permit (principal, action in [Action::"can_update_todo", Action::"can_delete_todo"], resource)
when { principal.roles.contains("editor") && resource.ownerID == principal.email };
