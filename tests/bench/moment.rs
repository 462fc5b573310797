//! The round trips of a decision that reads several entities, under each strategy.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};

use crate::harness::{Project, Server, Wire};
use crate::{median, milliseconds};

const ROUND_TRIP: u64 = 80;
const DECISIONS: usize = 15;

/// It reads a user and a document, then the document's folder, and then that folder's parent.
const POLICY: &str =
    "permit (principal, action, resource) when { principal.team == resource.folder.up.team };";

fn chain(n: usize) -> [Value; 4] {
    let folder = |id: String| json!({"type": "folder", "id": id});
    [
        json!({"type": "user", "id": n.to_string(), "properties": {"team": 0}}),
        json!({"type": "doc", "id": n.to_string(), "properties": {"folder": folder(format!("in{n}"))}}),
        json!({"type": "folder", "id": format!("in{n}"), "properties": {"up": folder(n.to_string())}}),
        json!({"type": "folder", "id": n.to_string(), "properties": {"team": 0}}),
    ]
}

/// Moves the users and the top folders of some chains to another team, in one transaction.
fn move_teams(authority: &Server, chains: std::ops::Range<usize>, team: usize) {
    let write = |n: usize| {
        ["user", "folder"].map(|kind| json!({"type": kind, "id": n.to_string(), "patch": {"team": team}}))
    };
    authority.transact(chains.flat_map(write).collect()).expect(200, "");
}

pub fn run() {
    println!(
        "| strategy | cold | again | cold, under writes | again, under writes | most of any |\n|---|--:|--:|--:|--:|--:|"
    );
    for predictor in ["validate", "invalidate", "push", "adaptive"] {
        let project = Project::cedar(POLICY)
            .with_data((0..2 * DECISIONS).flat_map(chain).collect())
            .with_config(&format!("consistency.predictor = '{predictor}'"));
        let authority = project.authority();
        let sidecar = project.sidecar(&Wire::to(&authority).with_round_trip(ROUND_TRIP).url);
        let round_trips = |first: usize| {
            let decide = |n| {
                milliseconds(|| assert!(sidecar.permits(&format!("user/{n}"), "read", &format!("doc/{n}"))))
            };
            Vec::from_iter((first..first + DECISIONS).map(|n| decide(n) / ROUND_TRIP as f64))
        };
        let mut columns = vec![round_trips(0), round_trips(0)];
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            // Each write waits a round trip for the sidecar, so it takes several writers to leave no quiet moment.
            for writer in 0..16 {
                let authority = &authority;
                let is_over = &is_over;
                scope.spawn(move || {
                    for step in (0..).take_while(|_| !is_over.load(SeqCst)) {
                        move_teams(authority, DECISIONS..2 * DECISIONS, step * 16 + writer);
                    }
                });
            }
            columns.extend([round_trips(DECISIONS), round_trips(DECISIONS)]);
            is_over.store(true, SeqCst);
        });
        let medians =
            String::from_iter(columns.iter().map(|times| format!(" {:.1} |", median(times.iter().copied()))));
        println!("| {predictor} |{medians} {:.1} |", columns.concat().into_iter().fold(0.0, f64::max));
    }
}
