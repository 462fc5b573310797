//! examples/documents, with its real service, PostgreSQL and fleet.

use serde_json::{Value, json};

use crate::harness::{Project, repository};

#[test]
fn the_documents_example_is_valid_and_seeds_nothing() {
    Project::example("documents").run(&["check", "."]).expect(0, " 0 entities");
}

#[test]
#[ignore = "needs PostgreSQL and Python"]
fn the_documents_service_shares_lists_explains_and_revokes_by_its_own_commits() {
    let project = Project::new().with_variable("ATTRIUM", Some(env!("CARGO_BIN_EXE_attrium")));
    let script = repository("examples/documents/run");
    let output = project.outside(script.to_str().unwrap(), &["--json"]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let observed: Value = serde_json::from_slice(&output.stdout).unwrap();

    let permitted_everywhere = [true; 3];
    let denied_everywhere = [false; 3];
    let access = json!({
        "ann": {"rule": "owner", "share_id": null, "through": []},
        "bo": {"rule": "viewer", "share_id": 2, "through": ["team design", "folder 2", "folder 1"]},
        "di": {"rule": "role-may-view", "share_id": null, "through": []},
    });
    let expected = json!({
        "replication_role": {"name": "attrium", "superuser": false},
        "before_share": 403,
        "after_share": 200,
        "viewer_edits": 403,
        "auditor_opens": 200,
        "list_of_ann": ["Budget", "Diary", "Plan"],
        "list_of_bo": ["Budget", "Plan"],
        "list_of_cy": [],
        "list_of_di": ["Budget", "Diary", "Plan"],
        "list_of_gus": ["Globex's prices"],
        "access": access,
        "outsider_opens": 403,
        "outsider_lists": ["Globex's prices"],
        "outsider_forbidden_by": ["tenant-isolation"],
        "before_unshare": permitted_everywhere,
        "after_unshare": denied_everywhere,
        "list_after_unshare": [],
        "before_slow_unshare": permitted_everywhere,
        "waiting_for_attrium": ["COMMIT"],
        "after_slow_unshare": denied_everywhere,
        "in_team": permitted_everywhere,
        "out_of_team": denied_everywhere,
        "role_emptied": denied_everywhere,
        "before_deletion": permitted_everywhere,
        "after_deletion": denied_everywhere,
    });
    assert_eq!(observed, expected);
}
