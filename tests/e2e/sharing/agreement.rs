//! On generated rules, grants and data, a search finds just what deciding every entity does.

use super::generate::{World, users};
use crate::harness::{Client, request};

/// Compares both kinds of search at `searcher` with the decisions at `decider`.
pub fn compare_searches(world: &World, decider: &Client, searcher: &Client) {
    let mut indexed_with_results = 0;
    let mut searches = 0;
    for (action, rules) in world.actions.iter().zip(&world.rules) {
        let permitted =
            Vec::from_iter(users().into_iter().map(|user| (world.permitted(decider, &user, action), user)));
        let mut check = |search, expected: &[String]| {
            let (found, scan) = searcher.search_all(search);
            assert_eq!(found, expected, "{rules}");
            searches += 1;
            indexed_with_results += usize::from(scan.is_none() && !found.is_empty());
        };
        for (documents, user) in permitted.iter().step_by(2) {
            check(request(&format!("user/{user}"), action, "doc"), documents);
        }
        for document in world.documents.keys().step_by(9) {
            let users = permitted.iter().filter(|(documents, _)| documents.contains(document));
            check(
                request("user", action, &format!("doc/{document}")),
                &Vec::from_iter(users.map(|(_, user)| user.clone())),
            );
        }
    }
    assert!(
        indexed_with_results > searches / 6,
        "only {indexed_with_results} of {searches} searches tested the index"
    );
}

#[test]
fn searches_through_a_relay_agree_with_deciding_every_entity() {
    let world = World::generate(1, 24);
    let authority = world.project.authority();
    let relay = world.project.relay(&authority.url);
    compare_searches(&world, &world.project.sidecar(&authority.url), &world.project.sidecar(&relay.url));
}
