//! An owner may read their document, an admin any, and a suspended user none.

#[cfg(target_family = "wasm")]
#[macro_use]
mod print;

use attrium_sdk::policy::*;

struct Documents;

impl Policy for Documents {
    fn configure(_: &[File]) -> Result<Self, Vec<Problem>> {
        Ok(Self)
    }

    fn describe(&self) -> Description {
        let read = Action::new("read", &["roles", "suspended"], &["owner"]);
        Description {
            actions: vec![read],
            warnings: Vec::new(),
        }
    }

    fn decide(&self, request: &Request, attributes: &impl Attributes) -> Result<Verdict, Stop> {
        if request.action != "read" {
            return Ok(Verdict::abstain());
        }
        if attributes.get(&request.subject, "suspended")? == Some(true) {
            return Ok(Verdict::deny("is suspended"));
        }
        let owner: Option<String> = attributes.get(&request.resource, "owner")?;
        if owner.as_ref() == Some(&request.subject.id) {
            return Ok(Verdict::permit("is the owner"));
        }
        let roles: Option<Vec<String>> = attributes.get(&request.subject, "roles")?;
        if roles.iter().flatten().any(|role| role == "admin") {
            return Ok(Verdict::permit("is an admin"));
        }
        Ok(Verdict::abstain())
    }
}

attrium_sdk::export_policy!(Documents);

#[cfg(test)]
mod tests {
    use attrium_sdk::json;
    use attrium_sdk::serde_json::Value;

    use super::*;

    /// What becomes of a user who would read Ann's document.
    fn read(user: &str, properties: Value) -> Effect {
        let user = Entity::new("user", user);
        let document = Entity::new("document", "1");
        let facts = Facts::default()
            .with(&user, properties)
            .with(&document, json!({"owner": "ann"}));
        let request = Request::new(user, "read", document);
        Documents.decide(&request, &facts).unwrap().effect
    }

    #[test]
    fn only_the_owner_and_admins_read() {
        assert_eq!(read("ann", json!({})), Effect::Permit);
        assert_eq!(read("bo", json!({"roles": ["admin"]})), Effect::Permit);
        assert_eq!(read("bo", json!({})), Effect::Abstain);
    }

    #[test]
    fn a_suspended_owner_is_denied() {
        assert_eq!(read("ann", json!({"suspended": true})), Effect::Deny);
    }
}
