# Who may do what in a shared todo list. Save a change, and the running sidecar takes it up.
package authz

default allow := false

action := input.action.name

# Only the attributes that a rule reaches are fetched, and the cache keeps them right.
user := data.user[input.subject.id]

allow if action in {"can_read_user", "can_read_todos"}

allow if {
	action == "can_create_todo"
	some role in user.roles
	role in {"admin", "editor"}
}

allow if {
	action == "can_delete_todo"
	"admin" in user.roles
}

allow if {
	action == "can_update_todo"
	"evil_genius" in user.roles
}

allow if {
	action in {"can_update_todo", "can_delete_todo"}
	"editor" in user.roles
	owner == user.email
}

# The caller may say who owns a todo.
owner := input.resource.properties.ownerID if true

else := data.todo[input.resource.id].ownerID
