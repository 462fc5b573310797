//! An archiver and its senders.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::json;

use super::{ask, copy, logging, search, segments, text};
use crate::harness::{Project, Server, assert_contains, eventually, free_port};

const TOKEN: &str = "archive-token";

struct Archive {
    project: Project,
    address: String,
}

impl Archive {
    fn new() -> Self {
        Self {
            project: Project::new().with_variable("ATTRIUM_ARCHIVE_TOKEN", Some(TOKEN)),
            address: format!("127.0.0.1:{}", free_port()),
        }
    }

    fn start(&self) -> Server {
        Server::start(self.project.command(&["archiver", ".", "--listen", &self.address]))
    }

    fn sender(&self, settings: &str) -> Project {
        logging(&format!("archiver = 'http://{}'\n{settings}", self.address))
            .with_variable("ATTRIUM_ARCHIVE_TOKEN", Some(TOKEN))
    }

    /// Where a sender's log is.
    fn folder(sender: &Project) -> String {
        format!(
            ".attrium/archive/{}",
            fs::read_to_string(sender.path(".attrium/log/key.pub")).unwrap().split('+').next().unwrap()
        )
    }

    fn await_all_of(&self, sender: &Project) {
        let head = |project: &Project, folder: &str| {
            fs::read_to_string(project.path(folder).join("checkpoint")).unwrap_or_default()
        };
        eventually("all is archived", || {
            head(&self.project, &Self::folder(sender)).starts_with(&head(sender, ".attrium/log"))
        });
    }
}

#[test]
fn the_logs_of_several_senders_are_countersigned_and_searched_as_one() {
    let archive = Archive::new();
    let _archiver = archive.start();
    let senders = ["east", "west"].map(|name| archive.sender(&format!("name = '{name}'")));
    let servers = senders.each_ref().map(Project::serve);
    for turn in 0..6 {
        servers[turn % 2].permits(["user/ann", "user/bo"][turn / 3], "read", &format!("doc/{turn}"));
        std::thread::sleep(Duration::from_millis(2));
    }
    for server in servers {
        server.stop();
    }
    for sender in &senders {
        archive.await_all_of(sender);
    }

    let found = |filter: &[&str]| {
        let brief = |record: &serde_json::Value| {
            format!(
                "{:.1}{}",
                record["log"].as_str().unwrap(),
                record["request"]["resource"]["id"].as_str().unwrap()
            )
        };
        Vec::from_iter(
            search(&archive.project, &[filter, &["--kind", "decision"]].concat()).iter().map(brief),
        )
        .join(" ")
    };
    assert_eq!(found(&["--since", "1d"]), "e0 w1 e2 w3 e4 w5");
    for subject in ["bo", "user/bo", r#"user::"bo""#] {
        assert_eq!(found(&["--subject", subject]), "w3 e4 w5");
    }
    assert_eq!(
        [
            found(&["--decision", "permit"]),
            found(&["--resource", "doc/2"]),
            found(&["--until", "2020-01-01"])
        ],
        ["e0 w1 e2", "e2", ""]
    );
    let third = search(&archive.project, &["--resource", "2"])[0]["time"].as_str().unwrap().to_owned();
    assert_eq!(
        [found(&["--until", &third]), found(&["--since", &third, "--subject", "ann"])],
        ["e0 w1", "e2"]
    );

    let receipt = senders[0].path(".attrium/log/countersigned");
    assert_eq!(fs::read_to_string(&receipt).unwrap().matches("— ").count(), 2);
    let verify = [
        "log",
        "verify",
        ".",
        "--key",
        ".attrium/archive/archiver.pub",
        "--checkpoint",
        receipt.to_str().unwrap(),
    ];
    archive.project.run(&verify).expect(0, "verified");
    let stranger = logging("");
    stranger.serve().stop();
    archive
        .project
        .run(&[&verify[..], &["--key", stranger.path(".attrium/log/key.pub").to_str().unwrap()]].concat())
        .expect(1, "no log here has the key");
    fs::copy(
        senders[0].path(".attrium/log/checkpoint"),
        archive.project.path(Archive::folder(&senders[0])).join("checkpoint"),
    )
    .unwrap();
    archive.project.run(&verify).expect(1, "the archiver has not countersigned this");
}

#[test]
fn kills_at_either_end_leave_no_gap_and_no_duplicate() {
    let archive = Archive::new();
    let mut random = fastrand::Rng::with_seed(2);
    let is_over = &AtomicBool::new(false);
    let sender = archive.sender("segment_size = '1MiB'");
    std::thread::scope(|scope| {
        let archive = &archive;
        let mut forked = random.fork();
        scope.spawn(move || {
            for _ in (0..200).take_while(|_| !is_over.load(SeqCst)) {
                let _archiver = archive.start();
                std::thread::sleep(Duration::from_millis(forked.u64(..600)));
            }
        });
        for _ in 0..10 {
            let server = sender.serve();
            for document in 0..random.usize(20..120) {
                ask(&server, document, 30_000);
            }
            std::thread::sleep(Duration::from_millis(random.u64(..600)));
        }
        is_over.store(true, SeqCst);
    });
    let _archiver = archive.start();
    let server = sender.serve();
    archive.await_all_of(&sender);
    server.stop();
    archive.await_all_of(&sender);
    assert!(
        segments(&sender, ".attrium/log").len() > 5
            && text(&archive.project, &Archive::folder(&sender)) == text(&sender, ".attrium/log")
    );
    archive.project.run(&["log", "verify", "."]).expect(0, "verified");
}

#[test]
fn nothing_expires_before_it_is_archived_and_a_full_spool_denies() {
    let archive = Archive::new();
    let sender = archive.sender("size = '2MiB'");
    let server = sender.serve();
    let mut permits = 0;
    eventually("the spool is full", || {
        let answer = ask(&server, permits, 100_000);
        permits += usize::from(answer["decision"] == true);
        answer.to_string().contains("the archiver has yet to take it")
    });
    let _archiver = archive.start();
    server.await_readiness(200);
    server.stop();
    archive.await_all_of(&sender);
    assert_eq!(search(&archive.project, &["--decision", "permit"]).len(), permits);
    sender.run(&["log", "verify", "."]).expect(0, "have expired");
}

#[test]
fn a_log_that_was_put_back_or_edited_in_its_spool_is_refused() {
    let archive = Archive::new();
    let mut archiver = archive.start();
    let sender = archive.sender("segment_size = '1MiB'");
    let decide = |count, bytes| {
        let server = sender.serve();
        for document in 0..count {
            ask(&server, document, bytes);
        }
        server
    };
    decide(1, 0).stop();
    copy(&sender, ".attrium/log", "earlier");
    decide(2, 0).stop();
    archive.await_all_of(&sender);
    let archived = text(&archive.project, &Archive::folder(&sender));

    archiver.kill();
    decide(25, 100_000).stop();
    let oldest = segments(&sender, ".attrium/log").remove(0);
    fs::write(&oldest, fs::read_to_string(&oldest).unwrap().replace(r#""id":"7""#, r#""id":"8""#)).unwrap();
    let archiver = archive.start();
    decide(0, 0).await_log("does not extend the last checkpoint");
    copy(&sender, "earlier", ".attrium/log");
    decide(20, 0).await_log("does not extend the last checkpoint");
    assert!(archiver.metric("attrium_archive_shipments_total", &["refused"]) >= 2.0);
    assert!(text(&archive.project, &Archive::folder(&sender)) == archived);
}

#[test]
fn a_sender_needs_the_token_its_key_and_a_place_on_the_list() {
    let mut archive = Archive::new();
    archive.project =
        archive.project.with_config("archiver.senders = 'senders'").with("senders", "# none yet\n");
    let archiver = archive.start();
    let sender = archive.sender("");
    let server = sender.serve();
    let stranger = archive.sender("").with_variable("ATTRIUM_ARCHIVE_TOKEN", Some("other"));
    stranger.serve().await_log("this is not the archive token");
    server.await_log("not in `archiver.senders`");
    let file = |project: &Project, name| fs::read_to_string(project.path(".attrium/log").join(name)).unwrap();
    archive.project.write("senders", file(&sender, "key.pub"));
    archive.await_all_of(&sender);

    let ship = |body: String| {
        archiver.send("POST", "/v1/logs", &[("authorization", &format!("Bearer {TOKEN}"))], body)
    };
    let manifest = |key: &str| {
        format!(
            "{}\n",
            json!({"format": 1, "key": key, "from": 0, "checkpoint": file(&stranger, "checkpoint")})
        )
    };
    ship(manifest(&file(&sender, "key.pub"))).expect(403, "has not signed");
    ship(manifest("../up+00000000+AA==")).expect(400, "no public key");
    assert_contains(&ship("\0".into()).text, "a manifest of format 1");
}
