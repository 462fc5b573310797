//! Requests in the shapes that Entra ID and Okta send, where those depart from the RFCs.

use serde_json::{Value, json};

use super::scim::{ENTERPRISE, Scim, id};
use crate::harness::Project;

#[test]
fn entra_id_provisions_a_user() {
    let project = Project::cedar("permit (principal, action, resource);");
    let server = project.serve();
    let scim = Scim(server.client.clone());
    assert_eq!(scim.get("Users?aadOptscim062020&filter=userName+eq+%22probe%22")["totalResults"], 0);
    let boss = scim.create(json!({"userName": "boss"}));
    let ann = scim.create(json!({
        "schemas": ["urn:ietf:params:scim:schemas:core:2.0:User", ENTERPRISE], "meta": {"resourceType": "User"},
        "userName": "ann@example.com", "externalId": "ann", "active": "True", "title": null, "addresses": null, "manager": null,
        "roles": [{"primary": "True", "type": "WindowsAzureActiveDirectoryRole", "displayName": "Editor", "value": "editor"}],
    }));

    let manager = format!("/{ENTERPRISE}/manager");
    for (operation, at, expected) in [
        (
            json!({"op": "Add", "path": r#"emails[type eq "work"].value"#, "value": "a@example.com"}),
            "/emails",
            json!([{"type": "work", "value": "a@example.com"}]),
        ),
        (
            json!({"op": "Add", "path": r#"emails[type eq "work"].Value"#, "value": "b@example.com"}),
            "/emails",
            json!([{"type": "work", "value": "b@example.com"}]),
        ),
        (
            json!({"op": "Replace", "path": r#"addresses[type eq "home"].Locality"#, "value": "Oslo"}),
            "/addresses",
            json!([{"type": "home", "locality": "Oslo"}]),
        ),
        (
            json!({"op": "Replace", "path": r#"roles[primary eq "True"].value"#, "value": "viewer"}),
            "/roles/0/value",
            json!("viewer"),
        ),
        (
            json!({"op": "replace", "value": {"name.givenName": "Ann", format!("{ENTERPRISE}:employeeNumber"): 7}}),
            "/name",
            json!({"givenName": "Ann"}),
        ),
        (
            json!({"op": "Add", "path": "name.familyName", "value": "Lee"}),
            "/name",
            json!({"givenName": "Ann", "familyName": "Lee"}),
        ),
        (
            json!({"op": "Add", "path": format!("{ENTERPRISE}.department"), "value": "Sales"}),
            &*format!("/{ENTERPRISE}"),
            json!({"department": "Sales", "employeeNumber": "7"}),
        ),
        (
            json!({"op": "Add", "path": "manager", "value": [{"$ref": "https://example.com/x", "value": "x"}]}),
            &manager,
            json!({"$ref": "https://example.com/x", "value": "x"}),
        ),
        (json!({"op": "replace", "path": "manager", "value": ""}), &manager, Value::Null),
        (
            json!({"op": "add", "path": format!("{ENTERPRISE}:manager"), "value": id(&boss)}),
            &manager,
            json!({"value": id(&boss)}),
        ),
        (
            json!({"op": "Add", "path": "urn:example:Custom:2.0:User:tag", "value": "a"}),
            "/urn:example:Custom:2.0:User",
            json!({"tag": "a"}),
        ),
    ] {
        scim.patch(&ann, json!([operation]));
        assert_eq!(scim.get(&ann).pointer(at).unwrap_or(&Value::Null), &expected, "{operation}");
    }
    let by_manager = format!(r#"ID eq "{}" and manager eq "{}""#, id(&ann), id(&boss));
    for filter in ["externalId eq ann", r#"emails[type eq "work"].value eq "b@example.com""#, &by_manager] {
        assert_eq!(scim.find("Users", filter), "ann@example.com", "{filter}");
    }
    assert_eq!(scim.find("Users", r#"emails[type eq "home"].value eq "b@example.com""#), "");
    assert_eq!(
        scim.patch(
            &ann,
            json!([{"op": "Remove", "path": r#"emails[type eq "work"].value"#, "value": "b@example.com"}])
        )
        .get("emails"),
        None
    );

    // A soft deletion renames the user as it deactivates them.
    let renamed = "0123456789abcdef0123456789abcdefann@example.com";
    scim.patch(&ann, json!([{"op": "Replace", "path": "active", "value": "False"}, {"op": "Replace", "path": "userName", "value": renamed}]));
    assert!(["ann@example.com", renamed].iter().all(|name| !server.permits(
        &format!("user/{name}"),
        "read",
        "doc/1"
    )));
    assert_eq!(scim.find("Users", "externalId eq ann"), renamed);
}

#[test]
fn both_change_a_groups_members_in_their_own_ways() {
    let project = Project::new();
    let server = project.serve();
    let scim = Scim(server.client.clone());
    let users = ["ann", "bo", "cy"].map(|name| scim.create(json!({"userName": name})));
    let [ann, bo, cy] = users.each_ref().map(|path| id(path));
    let staff = scim.create(json!({"schemas": ["http://schemas.microsoft.com/2006/11/ResourceManagement/ADSCIM/2.0/Group"], "displayName": "staff"}));
    let listed = |ids: &[&str]| {
        Value::from_iter(ids.iter().map(|id| json!({"$ref": null, "value": id, "display": "someone"})))
    };
    for (operations, expected) in [
        (json!([{"op": "Add", "path": "members", "value": listed(&[ann, bo, cy, ann])}]), "ann bo cy"),
        (json!([{"op": "Remove", "path": "members", "value": listed(&[bo])}]), "ann cy"),
        (json!([{"op": "Remove", "path": "members", "value": listed(&[bo, "gone"])}]), "ann cy"),
        (
            json!([{"op": "remove", "path": format!(r#"members[value eq "{cy}"]"#)}, {"op": "add", "path": "members", "value": listed(&[bo])}]),
            "ann bo",
        ),
        (json!([{"op": "replace", "value": {"id": id(&staff), "displayName": "staff"}}]), "ann bo"),
        (json!([{"op": "replace", "path": "members", "value": listed(&[bo, cy, "gone"])}]), "bo cy"),
        (json!([{"op": "replace", "value": {"id": id(&staff), "members": []}}]), ""),
        (json!([{"op": "add", "value": {"members": listed(&[ann])}}]), "ann"),
        (json!([{"op": "remove", "path": "members"}]), ""),
    ] {
        scim.patch(&staff, operations.clone());
        let is_member = |name: &&str| {
            server.stored(&format!("user/{name}"))["parents"] == json!([{"type": "group", "id": "staff"}])
        };
        assert_eq!(
            ["ann", "bo", "cy"].into_iter().filter(is_member).collect::<Vec<_>>().join(" "),
            expected,
            "{operations}"
        );
        assert_eq!(scim.find("Users", r#"groups.display eq "staff""#), expected);
        assert_eq!(
            scim.find("Groups", &format!(r#"id eq "{}" and members eq "{ann}""#, id(&staff))).is_empty(),
            !expected.contains("ann")
        );
    }
    assert_eq!(scim.get("Groups?excludedAttributes=members")["Resources"][0].get("members"), None);
}

#[test]
fn okta_sends_back_what_it_read_and_deactivates_without_a_path() {
    let project = Project::cedar("permit (principal, action, resource);");
    let server = project.serve();
    let scim = Scim(server.client.clone());
    let ann = scim.create(
        json!({"userName": "ann", "password": "placeholder", "groups": [], "active": true, "title": "Chief"}),
    );
    scim.create(json!({"displayName": "staff", "members": [{"value": id(&ann)}]}));
    let mut read = scim.get(&ann);
    read["title"] = Value::Null;
    read["groups"] = json!([]);
    read["id"] = "other".into();
    let put = scim.send("PUT", &ann, read, 200);
    assert_eq!(
        (put.get("title"), put.get("password"), &put["groups"][0]["display"], &put["id"]),
        (None, None, &json!("staff"), &json!(id(&ann)))
    );
    scim.patch(&ann, json!([{"op": "replace", "value": {"password": "new", "active": false}}]));
    assert!(!server.permits("user/ann", "read", "doc/1"));
}
