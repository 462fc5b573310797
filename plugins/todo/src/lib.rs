//! The rules of `examples/todo`, written in Rust.

use attrium_sdk::policy::*;

struct Todo;

impl Policy for Todo {
    fn configure(_: &[File]) -> Result<Self, Vec<Problem>> {
        Ok(Self)
    }

    fn describe(&self) -> Description {
        let actions = vec![
            Action::new("can_read_user", &[], &[]),
            Action::new("can_read_todos", &[], &[]),
            Action::new("can_create_todo", &["roles"], &[]),
            Action::new("can_update_todo", &["roles", "email"], &["ownerID"]),
            Action::new("can_delete_todo", &["roles", "email"], &["ownerID"]),
        ];
        Description { actions, warnings: Vec::new() }
    }

    fn decide(&self, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop> {
        let overriding_role = match request.action.as_str() {
            "can_read_user" | "can_read_todos" => return Ok(Verdict::permit("everyone reads")),
            "can_create_todo" | "can_delete_todo" => "admin",
            "can_update_todo" => "evil_genius",
            _ => return Ok(Verdict::abstain()),
        };
        let roles: Vec<String> = attributes.get(&request.subject, "roles")?.unwrap_or_default();
        let is = |wanted| roles.iter().any(|role| role == wanted);
        Ok(if is(overriding_role) {
            Verdict::permit(overriding_role)
        } else if is("editor") && (request.action == "can_create_todo" || owns(request, attributes)?) {
            Verdict::permit("editor")
        } else {
            Verdict::abstain()
        })
    }
}

fn owns(request: &Request, attributes: &impl Attributes) -> Result<bool, Stop> {
    let email: Option<String> = attributes.get(&request.subject, "email")?;
    Ok(email.is_some() && email == attributes.get(&request.resource, "ownerID")?)
}

attrium_sdk::export_policy!(Todo);

#[cfg(test)]
mod tests {
    use attrium_sdk::json;

    use super::*;

    fn delete(subject: attrium_sdk::serde_json::Value, todo: attrium_sdk::serde_json::Value) -> Effect {
        let request = Request::new(Entity::new("user", "ann"), "can_delete_todo", Entity::new("todo", "1"));
        let facts = Facts::default().with(&request.subject, subject).with(&request.resource, todo);
        Todo.decide(&request, &facts).unwrap().effect
    }

    #[test]
    fn an_editor_deletes_only_their_own_todo() {
        let ann = json!({"roles": ["editor"], "email": "ann@example.com"});
        assert_eq!(delete(ann.clone(), json!({"ownerID": "ann@example.com"})), Effect::Permit);
        assert_eq!(delete(ann, json!({"ownerID": "bo@example.com"})), Effect::Abstain);
    }

    #[test]
    fn an_editor_with_no_email_does_not_own_a_todo_with_no_owner() {
        assert_eq!(delete(json!({"roles": ["editor"]}), json!({})), Effect::Abstain);
    }
}
