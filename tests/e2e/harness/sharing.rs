//! Calls for grants, searches and plans. An entity is written `type/id`.

use serde_json::{Value, json};

use super::{Client, Reply, request};

pub fn entity(path: &str) -> Value {
    let (kind, id) = path.split_once('/').unwrap();
    json!({"type": kind, "id": id})
}

/// The properties of an entity that is directly in some groups.
pub fn within(groups: &[&str]) -> Value {
    json!({"parents": Value::from_iter(groups.iter().map(|group| entity(group)))})
}

/// A grant's body. An empty principal or resource is left out.
pub fn grant_of(template: &str, principal: &str, resource: &str) -> Value {
    let parties =
        [("principal", principal), ("resource", resource)].into_iter().filter(|(_, path)| !path.is_empty());
    parties.map(|(name, path)| (name, entity(path))).chain([("template", template.into())]).collect()
}

/// A search's answer, without the note that it scanned.
pub fn without_scan(mut answer: Value) -> Value {
    if let Some(context) = answer["context"].as_object_mut() {
        context.remove("scan");
    }
    answer.as_object_mut().unwrap().retain(|_, member| !member.is_null() && *member != json!({}));
    answer
}

impl Client {
    /// Writes a grant, which must succeed.
    #[track_caller]
    pub fn grant(&self, id: &str, template: &str, principal: &str, resource: &str) {
        let reply = self.as_admin(
            "PUT",
            &format!("/v1/grants/{id}"),
            grant_of(template, principal, resource).to_string(),
        );
        assert!(matches!(reply.status, 200 | 201), "{reply:?}");
    }

    #[track_caller]
    pub fn revoke(&self, id: &str) {
        self.as_admin("DELETE", &format!("/v1/grants/{id}"), "").expect(204, "");
    }

    /// The ids on the first page of grants for a query.
    #[track_caller]
    pub fn grant_ids(&self, query: &str) -> Vec<String> {
        ids(&self.as_admin("GET", &format!("/v1/grants?{query}"), "").json()["grants"])
    }

    #[track_caller]
    pub fn plan(&self, body: &Value) -> Reply {
        self.send("POST", "/v1/plan", &[("content-type", "application/json")], body.to_string())
    }

    /// The ids on all pages of a search, and why it scanned if it did. The party that is sought has no id.
    #[track_caller]
    pub fn search_all(&self, mut body: Value) -> (Vec<String>, Option<String>) {
        let endpoint = if body["subject"].get("id").is_none() { "search/subject" } else { "search/resource" };
        let mut found = Vec::new();
        loop {
            let page = self.ask(endpoint, &body).json();
            found.extend(ids(&page["results"]));
            match page["page"]["next_token"].as_str() {
                None | Some("") => return (found, page["context"]["scan"].as_str().map(Into::into)),
                Some(token) => body["page"]["token"] = token.into(),
            }
        }
    }

    /// The ids that a search finds, which it must do with no scan.
    #[track_caller]
    pub fn search_indexed(&self, subject: &str, action: &str, resource: &str) -> Vec<String> {
        let (found, scan) = self.search_all(request(subject, action, resource));
        assert_eq!(scan, None);
        found
    }
}

fn ids(list: &Value) -> Vec<String> {
    list.as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap().into()).collect()
}
