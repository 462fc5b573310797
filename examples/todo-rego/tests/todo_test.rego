package authz_test

import data.authz

deletion := {
	"subject": {"type": "user", "id": "eve"},
	"action": {"name": "can_delete_todo"},
	"resource": {"type": "todo", "id": "7"},
}

test_an_admin_deletes_any_todo if {
	authz.allow with input as deletion with data.user.eve as {"roles": ["admin"]}
}

test_an_editor_without_an_email_owns_nothing if {
	not authz.allow with input as deletion with data.user.eve as {"roles": ["editor"]}
}
